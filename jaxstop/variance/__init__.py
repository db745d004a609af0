"""How an estimate's error is estimated."""
