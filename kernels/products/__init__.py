"""One rank's part of a matrix, and its products."""
