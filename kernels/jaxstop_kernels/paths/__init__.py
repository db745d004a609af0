"""Models, as blocks of steps cut exactly at a given time."""
