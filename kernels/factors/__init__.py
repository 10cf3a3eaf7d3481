"""Small factorisations, and smoothers."""
