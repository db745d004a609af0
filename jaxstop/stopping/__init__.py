"""Stopping a simulation once it is precise enough, as one long run or as many replications."""
