"""Whitt's ten examples: the stopping time scales as Theorem 4.2.1(b) says, and coverage follows."""

import pytest

from bench.framework_rows import EXAMPLES
from tests.reference import rules


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda example: example.name)
def test_time_scales_and_coverage_approaches_its_limit(example):
    coarse, fine = example.table(example.eps[0], example.eps[-1], replications=1000)
    assert example.scaled_time(fine) == pytest.approx(1, abs=example.slack)
    if example.limit:
        rules.assert_covers(fine, example.limit)
        assert fine.coverage > coarse.coverage - 4 * coarse.coverage_se or not fine.undercovers
    else:
        assert fine.coverage < 0.01
