"""Datasets with a known truth; shares no geometry or model code with the analyses."""
