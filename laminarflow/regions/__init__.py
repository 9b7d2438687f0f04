"""Regions of interest from masks, atlases and spheres."""
