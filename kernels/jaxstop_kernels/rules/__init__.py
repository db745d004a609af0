"""Stopping decisions, for all lanes at once."""
