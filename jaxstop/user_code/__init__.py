"""Inspecting a user's function, to tell whether its code or the values it uses have changed."""
