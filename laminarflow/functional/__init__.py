"""Preprocessing of functional series."""
