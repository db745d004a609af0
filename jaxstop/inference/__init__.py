"""The statistics that turn simulation output into a confidence interval, and check the interval.

Nothing in this package depends on the engine that runs simulations.
"""
