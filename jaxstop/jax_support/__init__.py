"""Helpers for running under JAX: its settings, its traced values and its transformations."""
