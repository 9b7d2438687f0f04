"""Linear models, group tests and multiple comparisons."""
