"""Transforms between the functional scan, the anatomy and MNI space."""
