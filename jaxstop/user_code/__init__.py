"""Reading a user's function, to tell whether its code or the values that it uses have changed."""
