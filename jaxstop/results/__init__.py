"""What the entry points return, and how it is printed and stored."""
