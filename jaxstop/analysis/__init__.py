"""Confidence intervals for simulation output that has already been recorded."""
