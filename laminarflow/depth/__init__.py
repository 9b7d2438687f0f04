"""Cortical depth: the solver, layer fractions, extraction, smoothing and deveining."""
