"""Classifying one brain's activity with another's classifier (Smirnov et al. 2017)."""
