"""Driving the engine: on local cores and devices, from Python simulators, through executors."""
