"""The integer codes that say how a replication ended."""

RUNNING = -1
CONVERGED, MAX_TIME, NOT_FINITE, ZERO_VARIANCE, SINGULAR, OUT_OF_BOUNDS, MEMORY_LIMIT = range(7)
# Saved files hold these codes, so they must not change. The missing numbers are statuses that only
# the Python code gives.
CHAINS_DISAGREE, WRONG_CONTROL = 11, 13
