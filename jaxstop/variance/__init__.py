"""The variance estimators, which give the standard error of an estimate from one run."""
