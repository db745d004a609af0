"""The estimates and tables that jaxstop returns, with their printing, export and saving."""
