"""The stopping rules, which decide when a simulation has run for long enough."""
