"""What jaxstop writes to the console: warnings and the progress bar."""
