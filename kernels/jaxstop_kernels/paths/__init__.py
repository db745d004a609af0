"""The array code of the models, which simulates many paths at once, a block of steps at a time.

Each model can halt a path exactly at a given time. `protocols.Path` describes the interface.
"""
