"""Point estimators, read from the tallies."""
