"""Rewriting users' traced JAX functions, so that they run fast on many paths at once.

A user writes a function for one path, and we transform its jaxpr in two passes. The first pass,
`simplify`, still works on one path. It computes constants in advance, and replaces JAX's random
samplers by faster ones. The second pass, `layout`, evaluates the result for all paths, which it
keeps along the last axis of each array.

The module `table` lists the operations that have a replacement. Both passes leave the meaning of
every other operation to JAX.
"""
