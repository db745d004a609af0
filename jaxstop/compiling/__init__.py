"""The cache on disk that lets a later process reuse jaxstop's compiled programs."""
