"""Cortical depth, and signals sampled by depth."""
