"""The tables that say which JAX operations in users' functions are replaced, and by what.

A key is the name of a JAX primitive, or the name of a jitted function with "()" added. The two
kinds must be kept apart, since a user's `jit(grad(jnp.pow))` is a function with the name "pow". For
the same reason, the replacement for a public function must check that the traced computation is the
one that it expects.

A replacement takes the equation and its inputs for one path. It returns the results, or None to
leave the equation to JAX. Names that begin with an underscore are private to JAX. If JAX changes
one, its replacement is not applied and a test fails, but results stay right.
"""

from collections.abc import Callable, Sequence

from jax import Array

from .. import elementary, trigonometry
from . import algebra, draws, indexing, searches
from .values import Value

Rewrite = Callable[..., Sequence[Value] | None]

# The first pass applies these if the first input is a key from a path's random stream. Draws from
# any other key keep JAX's own values.
ON_OUR_KEYS: dict[str, Rewrite] = {
    "random_split": draws.split,
    "random_fold_in": draws.fold_in,
    "random_bits": draws.bits,
    "_normal_real()": draws.normal,
    "_exponential()": draws.exponential,
    # Beta, chi-square, t, F and Dirichlet variates are built on this one.
    "random_gamma": draws.gamma,
    "_poisson()": draws.poisson,
    "random_poisson": draws.poisson,  # in newer JAX
    # These two leave no call in a trace, and `inlined` finds them.
    "binomial": draws.binomial,
    "categorical": draws.categorical,
    "_randint()": draws.randint,
}

# The first pass also applies these, which need to know which inputs are constants.
WITH_CONSTANTS: dict[str, Rewrite] = {
    "splitmix_key()": draws.from_stream,
    "threefry_key()": draws.from_stream,
    "dynamic_slice": indexing.table_row,
    "_searchsorted_scan_impl()": searches.searchsorted,
    "solve()": algebra.solve,
    "pow": algebra.power,
    "div": algebra.quotient,
}

# The second pass applies these, which are for inputs that differ by path.
ON_ARRAYS: dict[str, Rewrite] = {
    "sort": searches.sort,
    "top_k": searches.top_k,
    "gather": indexing.gather,
    "dynamic_slice": indexing.dynamic_slice,
    "dynamic_update_slice": indexing.dynamic_update_slice,
    **dict.fromkeys(indexing.SCATTERS, indexing.scatter),
    **dict.fromkeys((name.replace("-", "_") for name in indexing.SCATTERS), indexing.scatter),
    "dot_general": algebra.dot_general,
    "cholesky": algebra.cholesky,
    "triangular_solve": algebra.triangular_solve,
}

# The second pass applies these on a CPU, where XLA would call a library for each element. Those in
# `OF_INTEGERS` are for int64, and the others for float64.
OF_INTEGERS = ("div", "rem")
ELEMENTARY: dict[str, Callable[..., Array]] = {
    name: getattr(module, name)
    for module, names in (
        (elementary, ("exp", "expm1", "log", "log1p", "pow", "cbrt", "erf", "erfc", "erf_inv")),
        (elementary, ("lgamma", "asinh", "acosh", "atanh", "div", "rem")),
        (trigonometry, ("sin", "cos", "tan", "asin", "acos", "atan", "atan2")),
    )
    for name in names
}
