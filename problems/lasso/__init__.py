"""LASSO and its relatives: the problem, and the forms in which the methods see it."""
