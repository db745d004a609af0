"""Users' `vmap`, callbacks and JAX settings."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, random

import jaxstop as js
from jaxstop.components import tracing
from jaxstop_kernels import keys

RULE = js.FixedSample(4, variance=js.KnownVariance(1))


def on_three_paths(function, make_key=keys.splitmix_key):
    with jax.enable_x64(True):
        traced, _ = tracing.traced("step", lambda word: function(make_key(word)), tracing.WORD)
        return jax.device_get(jax.jit(traced.mapped)(jnp.arange(3, dtype=jnp.uint64)))


@pytest.mark.parametrize("sampler", [random.normal, random.exponential])
def test_a_mapped_sampler_gives_each_key_its_own_draw(sampler):
    def draws(key):
        def one(key):
            return sampler(key, (2,))

        # Equal sides, so that a wrong order of axes still has the right shape.
        grid = random.split(key, (2, 2))
        plain = jnp.array([[one(key) for key in row] for row in grid])
        return plain, [
            jax.vmap(jax.vmap(one))(grid),
            jax.vmap(jax.vmap(one), in_axes=1, out_axes=1)(grid),
            jax.vmap(jax.vmap(jax.jit(one), out_axes=1), in_axes=1)(grid).transpose(2, 0, 1),
        ]

    plain, mapped = on_three_paths(draws)
    assert len(np.unique(plain)) == plain.size
    for found in mapped:
        np.testing.assert_allclose(found, plain, rtol=1e-6)


def test_mapped_samplers_work_inside_scan_and_cond():
    def draws(key):
        def four():
            return jax.vmap(random.normal)(random.split(key, 4))

        scanned = lax.scan(lambda c, _: (c, four()), 0, length=1)[1][0]
        return four(), scanned, lax.cond(random.uniform(key) < 2, four, lambda: jnp.zeros(4))

    plain, *others = on_three_paths(draws, keys.threefry_key)
    np.testing.assert_allclose(others, [plain, plain], rtol=1e-5)


@pytest.mark.parametrize("method", [None, "expand_dims"])
def test_callbacks_keep_all_64_bits(method):
    def host(x, n, z, small):
        return np.asarray(x) + 2.0**-40, np.asarray(n) + 1, np.asarray(z) * 1j, small

    def draw(key):
        count = random.randint(key, (), 0, 1000)
        args = 1.0 + count * 2.0**-45, 2**60 + count, jnp.full(2, count + 2.0**-40 * 1j), count > 9

        def call():
            return jax.pure_callback(host, args, *args, vmap_method=method)

        return args, lax.cond(count >= 0, call, lambda: args)

    args, found = on_three_paths(draw)
    for array, expected in zip(found, host(*args), strict=True):
        np.testing.assert_array_equal(array, expected, strict=True)


@pytest.mark.extended
def test_a_float64_callback_runs_in_the_engine():
    def step(key, x):
        return jax.pure_callback(lambda x: np.asarray(x) + 2.0**-40, x, x), (x - 1) * 2**40

    assert js.run(js.Markov(lambda key: 1.0, step), RULE, eps=1).value == 1.5


STRICT = {
    "disable_jit": True,
    "numpy_dtype_promotion": "strict",
    "numpy_rank_promotion": "raise",
    "transfer_guard": "disallow_explicit",
    "debug_nans": True,
    "debug_infs": True,
    "debug_key_reuse": True,
    "legacy_prng_key": "error",
    "default_prng_impl": "rbg",
    "check_tracer_leaks": True,
    "enable_checks": True,
}


@contextlib.contextmanager
def strict(names):
    with contextlib.ExitStack() as stack:
        for name in names:
            stack.enter_context(getattr(jax, name)(STRICT[name]))
        yield


def noisy_step(key, x):
    one, other = random.split(random.fold_in(key, 1))
    return x, random.normal(one) + random.uniform(other, (2,)).sum(), 0.5


MODEL = js.Markov(lambda key: 0.0, noisy_step, truth=1)


@pytest.mark.extended
def test_strict_contexts_change_no_result_and_are_restored():
    def results():
        return js.simulate(MODEL, RULE, eps=1, replications=2).estimates.tolist()

    with strict(STRICT):
        found = results()
        assert jax.numpy_rank_promotion.value == "raise"
    assert found == results()


@pytest.mark.extended
def test_simulate_lowers_in_a_strict_jit():
    # Lowering comes after simulate has returned, so the user's settings hold there.
    with jax.enable_x64(True), strict(["numpy_dtype_promotion", "numpy_rank_promotion"]):
        found = jax.jit(lambda: js.simulate(MODEL, RULE, eps=1, replications=2).estimates)()
    expected = js.simulate(MODEL, RULE, eps=1, replications=2).estimates
    np.testing.assert_allclose(found, expected, rtol=1e-6)


_ENTRY_POINTS = """
import sys, warnings, pickle, jax, numpy as np, jaxstop as js
warnings.simplefilter("ignore")
for name, value in eval(sys.argv[1]).items():
    jax.config.update(f"jax_{name}", value)
before = dict(jax.config.values)
x = np.random.default_rng(0).normal(size=3000)
model = js.RobbinsMonro(lambda key, theta: theta + jax.random.normal(key), truth=0)
monitor = js.Monitor(js.ChowRobbins(), eps=0.01)
monitor.update(x)
print(
    js.coverage(model, js.GlynnWhitt(), eps=0.2, replications=3, progress=False)[0].estimates,
    js.analyze(x).value,
    js.SampleVariance()(x),
    pickle.loads(pickle.dumps(monitor)).estimate.value,
    dict(jax.config.values) == before,
)
"""


@pytest.mark.slow
def test_strict_global_settings_change_no_result(python):
    found = python("-c", _ENTRY_POINTS, STRICT)
    assert found == python("-c", _ENTRY_POINTS, {})
    assert found.split()[-1] == "True"
