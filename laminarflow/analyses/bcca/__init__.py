"""Bayesian canonical correlation analysis."""
