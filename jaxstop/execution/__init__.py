"""This package runs the simulation engine: on local devices, on Python output, or in executors.

The engine is the compiled loop in `jaxstop_kernels`. These terms occur throughout the package:

  - A *job* is one combination of model, rule and settings, and gives one row of a table.
  - A *plan* holds all that the engine needs to run a job.
  - A *section* is one of the independent paths that make up a replication.
  - A *lane* is the slot of one replication in the engine's vectorised loop.
  - A *block* is a fixed number of simulation steps that the engine computes together.
  - A *tick* advances the lanes, and applies the stopping rule to those that reach a check.
  - A *slice* is one call of the engine, after which control returns to Python (the *host*).
  - A *tier* is a size of the storage for a path's history. A run that fills its storage is
    repeated in the next tier, which is larger.
"""
