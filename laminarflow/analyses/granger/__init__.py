"""Granger causality mapping (Kokal and Keysers 2010)."""
