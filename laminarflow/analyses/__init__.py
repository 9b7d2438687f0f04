"""The studies' methods, on arrays and tables."""
