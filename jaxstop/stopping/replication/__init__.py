"""The parts of `replicate` and `select`, which run a Python model once for each of many seeds."""
