"""Nipype graphs: the shared stages and the studies."""
