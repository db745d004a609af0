"""Code that checks users' arguments, and reads their arrays and tables into one form."""
