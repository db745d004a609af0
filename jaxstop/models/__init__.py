"""The models that jaxstop can simulate: built-in processes, and wrappers for users' own code."""
