"""Linear and quadratic programs as the interior-point method takes them: presolved and scaled."""
