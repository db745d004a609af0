"""Which of JAX's functions can run in the native kernel, so that a new release of JAX tells us."""

import inspect
import warnings

import jax
import jax.numpy as jnp
import jax.scipy.stats
import numpy as np
import pytest
from scipy import special, stats

import jaxstop as js
from jaxstop.compiling.key import key_of
from jaxstop.components import tracing
from jaxstop.execution import programs
from jaxstop.execution.job import Job
from jaxstop.jax_support.jax_settings import engine_settings
from jaxstop_kernels.functions import slow_operations

_LAWS = [law for law in vars(jax.scipy.stats).values() if inspect.ismodule(law)]
MODULES = {
    "numpy": [jnp],
    "numpy.linalg": [jnp.linalg],
    "scipy": [jax.scipy.special, jax.scipy.linalg],
    "scipy.stats": _LAWS,
    "random": [jax.random],
    "nn": [jax.nn],
}
# These read files, change settings or make functions, and have no place in a step.
NOT_NUMERICAL = ("load", "save", "savez", "set_printoptions", "printoptions", "fromfile")
# A few less than can be traced, so that the list cannot go empty unseen.
FEWEST = {"numpy": 250, "numpy.linalg": 25, "scipy": 70, "scipy.stats": 105, "random": 35, "nn": 28}
_TAILS = ("cdf", "logcdf", "logsf", "sf")
# The functions that need an operation which the native kernel does not have.
SLOW = {
    "numpy": "convolve correlate minmax poly polymul",
    "linalg": """cond eig eigh eigvals eigvalsh expm_frechet hankel hessenberg lstsq lu lu_factor
        pinv polar qr qr_multiply rsf2csf schur slogdet solve_sylvester sqrtm svd svdvals
        toeplitz""",
    "special": "betainc betaincinv gammainc gammaincc gammainccinv gammaincinv polygamma wofz zeta",
    **dict.fromkeys(("beta", "chi2", "gamma"), " ".join(_TAILS)),
    **dict.fromkeys(("gennorm", "poisson"), "cdf"),
}


def functions_of(group):
    for module in MODULES[group]:
        prefix = module.__name__.rpartition(".")[2]
        for name, function in vars(module).items():
            public = not name.startswith("_") and name not in NOT_NUMERICAL
            if public and callable(function) and not inspect.isclass(function):
                yield f"{prefix}.{name}", function


def calls_of(function, group):
    """Calls with arguments that vary by path: vectors, matrices or integers, as few as will do."""
    first = group == "random"
    for count in range(1 - first, 5):
        for shape, dtype in [((3,), float), ((3, 3), float), ((3,), int), ((), float)]:

            def call(word, make_key, count=count, shape=shape, dtype=dtype):
                key = make_key(word)
                values = (5 * jax.random.uniform(key, (count, *shape))).astype(dtype)
                found = function(*[key] * first, *values)
                return [x for x in jax.tree.leaves(found) if isinstance(x, jax.core.Tracer)]

            yield call


def traced(call):
    def build(make_key):
        tracing.shapes_of("f", lambda word: call(word, make_key), tracing.WORD)
        return make_key

    try:
        make_key = tracing.with_fastest_keys(build)
    except Exception:
        return None
    return tracing.traced("f", lambda word: call(word, make_key), tracing.WORD)[0]


@pytest.mark.extended
@pytest.mark.parametrize("group", MODULES)
def test_only_the_listed_functions_leave_the_native_kernel(group):
    operations = {}
    with engine_settings(), warnings.catch_warnings(action="ignore"):
        for name, function in functions_of(group):
            if found := next(filter(None, map(traced, calls_of(function, group))), None):
                operations[name] = found.program.slow_operation
    known = {f"{prefix}.{name}" for prefix, names in SLOW.items() for name in names.split()}
    assert {name: slow for name, slow in operations.items() if slow and name not in known} == {}
    assert len(operations) >= FEWEST[group]


# Each of JAX's functions, with the same one from NumPy or SciPy.
TWINS = [
    (jax.scipy.stats.norm.ppf, stats.norm.ppf),
    (jax.scipy.stats.norm.cdf, stats.norm.cdf),
    (jax.scipy.stats.cauchy.ppf, stats.cauchy.ppf),
    (jax.scipy.special.i1e, special.i1e),
    (jax.scipy.special.gamma, special.gamma),
    (jnp.log2, np.log2),
    (jnp.sinc, np.sinc),
    (jnp.i0, np.i0),
    (jax.grad(jnp.arcsin), lambda u: (1 - u * u) ** -0.5),
]


@pytest.mark.extended
@pytest.mark.skipif(jax.default_backend() != "cpu", reason="the native kernel is a CPU's")
def test_functions_built_on_newer_primitives_are_right_in_the_native_kernel():
    def draw(key):
        u = jax.random.uniform(jax.random.clone(key), minval=0.01, maxval=0.99)
        return jnp.stack([u, *(function(u) for function, _ in TWINS)])

    model = js.IID(draw, truth=np.zeros(1 + len(TWINS)))
    rule = js.FixedSample(1, variance=js.KnownVariance(np.eye(1 + len(TWINS))))
    u, *found = js.simulate(model, rule, eps=1, replications=50).estimates.T
    np.testing.assert_allclose(found, [exact(u) for _, exact in TWINS], rtol=1e-9)
    assert next(reversed(programs._cache.values())).native


def test_a_pareto_autoregression_keeps_the_native_kernel_and_the_cache():
    with engine_settings():
        plan = Job(js.problems.ar_pareto(), js.Auto(), 1.0).design().plan
        assert not slow_operations(plan) and key_of(None, plan)
