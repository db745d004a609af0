"""The base of the components that users combine: models, targets, rules and variance estimators."""
