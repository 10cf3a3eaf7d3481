"""Problems made of plain functions."""
