"""How a replication ended."""

RUNNING = -1
CONVERGED, MAX_TIME, NOT_FINITE, ZERO_VARIANCE, SINGULAR, OUT_OF_BOUNDS, MEMORY_LIMIT = range(7)
# Stored files use these codes, and those in between arise on the host.
CHAINS_DISAGREE, WRONG_CONTROL = 11, 13
