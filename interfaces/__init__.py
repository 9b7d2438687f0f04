"""Nipype interfaces: one thin step for each operation."""
