"""What a method asks of a problem, and what it gives back."""
