"""Studies that compare rules and estimators by running them many times on a model."""
