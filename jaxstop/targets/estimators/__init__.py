"""The targets' point estimators that run inside the compiled engine, and so need JAX.

Targets that can also be applied to recorded output must be importable without JAX. Their JAX code
is therefore kept here, in a module with the same name as the target's module. Each module has an
estimator, and a function `estimand` that the target's `_bind` imports when it is needed.
"""
