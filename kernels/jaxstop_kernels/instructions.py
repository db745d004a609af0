"""Detecting which vector instructions a compiled program may use on this CPU."""

import os
import re

import numpy as np


def limited_to_avx2() -> bool:
    """Return whether programs are compiled for an x86 processor without AVX-512.

    That is so if the processor lacks AVX-512, or if the XLA flag `--xla_cpu_max_isa` forbids it.
    The answer only selects between loops that give the same numbers, so it affects only speed.
    """
    try:
        features = np._core._multiarray_umath.__cpu_features__  # type: ignore[attr-defined]
    except AttributeError:
        return False
    limits = re.findall(r"--xla_cpu_max_isa=(\w+)", os.environ.get("XLA_FLAGS", ""))
    forbidden = bool(limits) and limits[-1].upper() in ("SSE4_2", "AVX", "AVX2")
    return bool(features.get("SSE2")) and (forbidden or not features.get("AVX512DQ"))
