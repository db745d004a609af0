"""`jax.random`'s samplers in a traced function, against SciPy in body and tails."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, random
from scipy import stats

from jaxstop.jax_support.jax_settings import engine_settings
from jaxstop_kernels import keys
from tests.kernels.rewritten import plainly, run, traced, words

DRAWS, LANES = 2**20, 2**12
WORDS = words(DRAWS)
TAILS = np.array([1e-5, 1e-4, 1e-3])
LEVELS = np.concatenate([TAILS, np.linspace(0.02, 0.98, 25), 1 - TAILS[::-1]])
# Four standard errors for each law, shared among its chi-square and its six tail counts.
UNLIKELY = 2 * stats.norm.sf(4) / 7
extended = functools.partial(pytest.param, marks=pytest.mark.extended)


def sampler(function, *examples, make_key=keys.threefry_key, native=True):
    """`function(key, *state)`, as a function of the state that gives a million draws."""

    def on_lanes(x):
        return np.repeat(np.asarray(x)[..., None], LANES, -1)

    compiled = traced(lambda w, *x: function(make_key(w), *x), WORDS, *map(on_lanes, examples))
    assert not native or compiled.program.slow_operation is None

    def draw(*state):
        state = list(map(on_lanes, state))
        with engine_settings():
            parts = [compiled.mapped(part, *state) for part in WORDS.reshape(-1, LANES)]
        return jax.tree.map(lambda *x: np.concatenate(x, -1), *parts)

    return draw


def assert_follows(draws, law):
    name = f"{getattr(law, 'dist', law).name}{getattr(law, 'args', '')}"
    low, high = law.support()
    assert ((low <= draws) & (draws <= high)).all(), name
    edges = law.ppf(LEVELS)
    # Floats cannot resolve a law closer to 0, or to its upper end.
    edges = np.unique(edges[((edges == 0) & (law.cdf(0) > 0)) | (abs(edges) > 1e-290)])
    edges = edges[edges < high - 1e-12]
    below = np.array([np.count_nonzero(draws <= edge) for edge in edges])
    chances = law.cdf(edges)
    for count, chance in zip(below, chances, strict=True):
        if not 2e-3 < chance < 1 - 2e-3:
            counts = stats.binom(draws.size, chance)
            assert min(counts.cdf(count), counts.sf(count - 1)) > UNLIKELY / 2, (
                name,
                chance,
                count,
            )
    body = (chances > 1e-4) & (chances < 1 - 1e-4)
    if body.any():
        found = np.diff([0, *below[body], draws.size])
        expected = np.diff([0, *chances[body], 1]) * draws.size
        assert stats.chisquare(found, expected).pvalue > UNLIKELY, name


def assert_classes(draws, weights):
    weights = np.ravel(weights) / np.sum(weights)
    counts = np.bincount(draws, minlength=len(weights))
    assert len(counts) == len(weights) and not counts[weights == 0].any()
    assert_follows(draws, stats.rv_discrete(name="classes", values=(range(len(weights)), weights)))


def assert_independent(*draws):
    classes = [np.searchsorted(np.quantile(x[:999], [0.2, 0.5, 0.8]), x) for x in draws]
    for i, first in enumerate(classes):
        for second in classes[:i]:
            table = np.bincount(4 * first + second, minlength=16).reshape(4, 4)
            table = table[table.any(1)][:, table.any(0)]
            assert stats.chi2_contingency(table).pvalue > UNLIKELY


SHAPES = [1e-3, 0.3, 0.999, 1.0, 2.5, 100.0, 1e6, 1e12]
RATES = [1e-6, 0.01, 1.0, 10.0, 59.9, 60.0, 1e3, 1e6, 1e9]
TRIALS = [
    *[(1, 0.5), (10, 0.3), (20, 0.999), (119, 0.5), (120, 0.5), (199, 0.7), (201, 0.7)],
    *[(1e4, 1e-9), (1e6, 0.4), (1e12, 5.9e-11), (1e12, 6.1e-11), (1e12, 0.5), (1e9, 1 - 1e-7)],
]
# The sampler, its law, parameters from the state, and constant ones.
LAWS = {
    "gamma": (random.gamma, stats.gamma, SHAPES, [0.5, 1.0, 3.0]),
    "poisson": (random.poisson, stats.poisson, RATES, [1e-6, 3.0, 200.0, 5e4, 5.1e4]),
    "binomial": (
        random.binomial,
        stats.binom,
        TRIALS,
        [(1, 0.5), (30, 0.999), (1000, 0.3), (1e12, 1e-11), (1e6, 0.5)],
    ),
    "loggamma": (random.loggamma, stats.loggamma, [1e-6, 1e-3, 0.5, 1e4], [3.0]),
    "beta": (random.beta, stats.beta, [(0.01, 0.02), (0.5, 0.5), (2, 5), (1e6, 3)], [(2, 3)]),
    "chisquare": (random.chisquare, stats.chi2, [0.1, 1, 2, 1e5], [3]),
    "t": (random.t, stats.t, [0.5, 1, 2, 30, 1e6], [4]),
    "f": (random.f, stats.f, [(1, 1), (5, 20), (1e4, 3)], [(3, 7)]),
}


@pytest.mark.extended
@pytest.mark.parametrize("name", LAWS)
def test_parameters_from_the_state(name):
    function, law, cases, _ = LAWS[name]
    cases = np.array(cases, float).reshape(len(cases), -1)
    draw = sampler(function, *cases[0])
    for parameters in cases:
        assert_follows(draw(*parameters), law(*parameters))


@pytest.mark.extended
@pytest.mark.parametrize("name", LAWS)
def test_constant_parameters(name):
    function, law, _, cases = LAWS[name]
    cases = np.array(cases, float).reshape(len(cases), -1).tolist()
    found = sampler(lambda key: [function(key, *parameters) for parameters in cases])()
    for draws, parameters in zip(found, cases, strict=True):
        assert_follows(draws, law(*parameters))


NAN, INF = np.nan, np.inf
EDGES = {
    "poisson": (random.poisson, [[0, -1, -INF, NAN]]),
    "binomial": (
        random.binomial,
        [
            [0, 0.9, 7, 7, 7.9, 1e12, 1e12, -1, NAN, 5, 5, 5, INF, INF, INF, -INF],
            [0.3, 0.6, 0, 1, 1, 0, 1, 0.5, 0.5, -0.1, 1.1, NAN, 0.2, 0.8, 2, 0.5],
        ],
    ),
    "gamma": (random.gamma, [[0, INF, NAN]]),
    "categorical": (
        lambda key, *logits: random.categorical(key, jnp.stack(logits)),
        [[-INF, 0, 0, -INF, 0], [-INF, INF, NAN, 1e308, 0], [-INF, INF, 0, -1e308, NAN]],
    ),
    "randint": (lambda key, *bounds: random.randint(key, (), *bounds), [[3, 3, -5], [3, -2, -4]]),
}


@pytest.mark.extended
@pytest.mark.parametrize("name", EDGES)
def test_degenerate_and_invalid_parameters_give_what_jax_gives(name):
    function, parameters = EDGES[name]
    parameters = np.tile(parameters, 8)
    arrays = WORDS[: parameters.shape[1]], *parameters

    def step(word, *parameters):
        return function(keys.threefry_key(word), *parameters)

    np.testing.assert_array_equal(run(step, *arrays), plainly(step, *arrays), strict=True)


@pytest.mark.extended
def test_a_variate_depends_on_no_other_lane():
    def step(word, size):
        key = keys.threefry_key(word)
        return random.gamma(key, size), random.poisson(key, size), random.binomial(key, size, 0.4)

    sizes = np.geomspace(0.01, 1e6, 256)
    together = run(step, WORDS[:256], sizes)
    for lane in range(0, 256, 15):
        alone = run(step, np.full(256, WORDS[lane]), np.full(256, sizes[lane]))
        assert [x[lane] for x in alone] == [x[lane] for x in together]
    # A negative shape has no law. JAX returns a number for some, which would hide the mistake.
    assert np.isnan(run(step, WORDS[:256], -sizes)[0]).all()


@pytest.mark.extended
def test_binomials_wherever_they_are_called():
    """Their calls leave no mark in a trace. JAX's own would give other values than ours."""

    def step(word, n, p):
        one, two = pair = random.split(keys.splitmix_key(word))
        return [
            [random.binomial(one, n, p), random.binomial(two, 50, p)],
            [random.binomial(key, count, p) for key, count in zip(pair, (n, 50), strict=True)],
            jax.jit(lambda: [random.binomial(one, n, p), random.binomial(two, 50, p)])(),
            lax.map(lambda x: random.binomial(*x, p), (pair, jnp.array([n, 50]))),
            jax.vmap(random.binomial, (0, 0, None))(pair, jnp.array([n, 50]), p),
        ]

    first, *others = run(step, WORDS[:99], np.arange(99) * 9, np.linspace(0, 1, 99))
    for found in others:
        np.testing.assert_array_equal(found, first)


@pytest.mark.extended
def test_the_derivative_of_a_binomial_is_not_taken_for_a_draw():
    def step(word, n):
        return jax.jvp(lambda n: random.binomial(keys.splitmix_key(word), n, 0.3), (n,), (1.0,))[1]

    assert not run(step, WORDS[:8], np.full(8, 100.0)).any()


@pytest.mark.extended
def test_one_key_mapped_over_parameters_gives_common_random_numbers():
    def step(word, size):
        def draws(size):
            key = keys.threefry_key(word)
            counts = random.poisson(key, size), random.binomial(key, size, 0.3)
            choices = random.randint(key, (), 0, size), random.categorical(key, jnp.ones(9) * size)
            return *counts, *choices, random.gamma(key, size)

        return jax.vmap(draws)(jnp.full(2, size))

    for first, second in run(step, WORDS[:32], np.full(32, 20.0)):
        np.testing.assert_array_equal(first, second)
        assert len(set(first)) > 1


@pytest.mark.extended
def test_vectors_of_draws_and_split_keys_are_independent():
    def step(key, n, p):
        a, b, c, d = random.split(key, 4)
        mapped = jax.vmap(random.poisson)(random.split(d), n)
        return random.binomial(a, n, p), random.gamma(b, p), random.poisson(c, 4.0, (2,)), mapped

    n, p = np.array([20.0, 500.0]), np.array([0.6, 0.3])
    found = np.concatenate(sampler(step, n, p)(n, p))
    laws = *map(stats.binom, n, p), *map(stats.gamma, p), *map(stats.poisson, [4, 4, *n])
    for draws, law in zip(found, laws, strict=True):
        assert_follows(draws, law)
    assert_independent(*found)


WEIGHTS = np.array([[0, 0.3, 1e-4, 0.7, 0], [0.2, 0.2, 0.1, 0, 0.5], [1e-5, 1, 2, 3, 1e-3]])
with np.errstate(divide="ignore"):
    LOGITS = np.log(WEIGHTS)


def test_categorical():
    many = np.arange(40.0) ** 2

    def step(key, row, logits):
        sources = LOGITS[0], jnp.array(LOGITS)[row], logits, jnp.log(many)
        return [random.categorical(key, source) for source in sources]

    state = 2, LOGITS[1] + 1000
    found = sampler(step, *state, make_key=keys.splitmix_key)(*state)
    for draws, weights in zip(found, [*WEIGHTS[[0, 2, 1]], many], strict=True):
        assert_classes(draws, weights)


@pytest.mark.extended
def test_categorical_with_shapes_and_axes():
    def step(key, row, logits):
        return (
            random.categorical(key, logits),
            random.categorical(key, logits.T, axis=0),
            random.categorical(key, LOGITS.T, axis=0, shape=(2, 3))[1],
            jax.vmap(random.categorical)(random.split(key, 3), logits),
            random.categorical(key, jnp.array(LOGITS)[row], shape=(3,)),
            random.categorical(key, jnp.float32(logits[1]), shape=(2,), replace=False),
        )

    *batches, repeated, pair = sampler(step, 1, LOGITS)(1, LOGITS)
    for batch, rows in [*((batch, WEIGHTS) for batch in batches), (repeated, WEIGHTS[[1, 1, 1]])]:
        for draws, weights in zip(batch, rows, strict=True):
            assert_classes(draws, weights)
        assert_independent(*batch)
    assert_classes(5 * pair[0] + pair[1], without_replacement(WEIGHTS[1]))


def without_replacement(p):
    return np.outer(p / (1 - p), p) * (1 - np.eye(len(p)))


@pytest.mark.extended
def test_choice_and_permutation():
    def step(key, row, p):
        singles = [
            random.choice(key, 5, p=q) for q in (None, WEIGHTS[0], jnp.array(WEIGHTS)[row], p)
        ]
        pairs = [random.choice(key, 5, (2,), False, q) for q in (None, p)]
        return singles, [*pairs, random.permutation(key, 5)[3:]], random.choice(key, 5, (2,), p=p)

    p = WEIGHTS[1]
    singles, pairs, replaced = sampler(step, 2, p)(2, p)
    for draws, weights in zip(singles, [np.ones(5), *WEIGHTS[[0, 2, 1]]], strict=True):
        assert_classes(draws, weights)
    even = 1 - np.eye(5)
    laws = even, without_replacement(p), even, np.outer(p, p)
    for (first, second), weights in zip([*pairs, replaced], laws, strict=True):
        assert_classes(5 * first + second, weights)


def test_randint():
    draw = sampler(lambda key, *bounds: random.randint(key, (2,), *bounds), 0, 1)
    for bounds in [(0, 2), (-3, 4), (0, 10**6), (-(2**40), 2**50)]:
        first, second = draw(*bounds)
        assert_follows(first, stats.randint(*bounds))
    assert_independent(first, second)
    # The span overflows a signed integer, and the low digits must be as even as the high.
    widest = draw(-3 * 2**61, 3 * 2**61)[0]
    assert_classes((widest >> 61) + 3, np.ones(6))
    assert_classes(first % 7, np.ones(7))


@pytest.mark.extended
def test_laws_of_vectors():
    def step(key, alpha, covariance):
        return (
            random.dirichlet(key, alpha),
            random.multinomial(key, 300, alpha / alpha.sum()),
            random.multivariate_normal(key, alpha, covariance),
            random.multivariate_normal(key, alpha, fixed),
        )

    alpha, fixed = np.array([0.05, 1, 4]), np.array([[2, 1, -0.5], [1, 3, 0.2], [-0.5, 0.2, 1]])
    shares, counts, *normals = sampler(step, alpha, fixed)(alpha, fixed)
    np.testing.assert_allclose(shares.sum(0), 1)
    assert (counts.sum(0) == 300).all()
    for i, a in enumerate(alpha):
        assert_follows(shares[i], stats.beta(a, alpha.sum() - a))
        assert_follows(counts[i], stats.binom(300, a / alpha.sum()))
    for normal in normals:
        white = np.linalg.solve(np.linalg.cholesky(fixed), normal - alpha[:, None])
        assert_independent(*white)
        for draws in white:
            assert_follows(draws, stats.norm())


def test_the_basic_streams_are_those_of_earlier_releases():
    """Checkpoints depend on them. Release 0.3 gave −log(u) for the exponential, not −log(1 − u)."""

    def step(word):
        a, b = random.split(keys.splitmix_key(word))
        return [
            random.normal(a),
            random.normal(b, (2, 2))[1, 0],
            random.exponential(random.fold_in(a, 7)),
            random.uniform(b, (3,))[2],
        ]

    expected = [
        [0.70043987, -0.026293304],
        [-0.564299166, 1.184635997],
        -np.log1p(-np.exp(-np.array([1.33212173, 1.004168868]))),
        [0.286275236, 0.881919285],
    ]
    np.testing.assert_allclose(
        run(step, np.array([1, 2**63 + 5], np.uint64)), expected, atol=1e-7, rtol=1e-6
    )
