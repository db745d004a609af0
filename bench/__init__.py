"""Time jaxstop against other ways to run the same jobs: `python -m bench --help`."""
