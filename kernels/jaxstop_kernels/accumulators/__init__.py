"""Accumulators, which keep running summaries of the simulated paths for a stopping rule.

Each takes in the values a block of steps at a time, and keeps for example their sums of squares,
their batch means or a quantile. `protocols.Accumulator` describes the interface.
"""
