"""The loops that are chosen for AVX2 give the same numbers as those for AVX-512."""

from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxstop.jax_support.jax_settings import engine_settings
from jaxstop_kernels import instructions, loops, streams, variates
from tests.kernels.rewritten import words

FEATURES = np._core._multiarray_umath.__cpu_features__


@pytest.mark.parametrize(
    ("features", "flags", "limited"),
    [
        ({"SSE2": True, "AVX512DQ": True}, "", False),
        ({"SSE2": True, "AVX512DQ": True}, "--xla_cpu_max_isa=AVX2", True),
        ({"SSE2": True, "AVX512DQ": True}, "--xla_cpu_max_isa=AVX512", False),
        ({"SSE2": True, "AVX512DQ": False}, "", True),
        ({"NEON": True}, "", False),
    ],
)
def test_the_processor_and_the_flag_decide(features, flags, limited, monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", flags)
    with mock.patch.dict(FEATURES, features, clear=True):
        assert instructions.limited_to_avx2() == limited


def test_both_forms_draw_the_same_numbers():
    def draws(limited):
        def draw(origin, count):
            found = streams.Stream(origin, origin | 1).skip(count).words(32)
            return found, variates.normal(found)

        counts = np.floor(np.geomspace(1, 2**52 - 1, 64)) - 1
        with engine_settings(), mock.patch.object(loops, "limited_to_avx2", lambda: limited):
            return jax.device_get(jax.jit(draw)(jnp.asarray(words(64)), counts))

    for staged, plain in zip(draws(True), draws(False), strict=True):
        np.testing.assert_array_equal(staged, plain)
