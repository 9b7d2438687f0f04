"""Intersubject correlation and connectivity by depth (Cerliani et al. 2022)."""
