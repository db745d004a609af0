"""Studies whose truth is estimated."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxstop as js
from jaxstop.cli import main
from jaxstop.results.export.formats import with_error
from jaxstop.studies import reference

pytestmark = pytest.mark.filterwarnings("error::jaxstop.JaxstopWarning")
RULE = js.Sectioning(10, check_every=100)


def _start(settings, key):
    return jnp.asarray(settings)[0] + jnp.asarray(settings)[1] * jax.random.normal(key)


def _step(settings, key, x):
    phi, drift, shock, noise = jnp.asarray(settings)
    first, second = jax.random.normal(key, (2,))
    x = phi * x + drift + shock * first
    return x, x + noise * second


def linear(phi=0.9, drift=0.3, shock=1, noise=0, start=50, scatter=0):
    """Its mean is drift/(1 − phi), which it does not say."""
    init = functools.partial(_start, np.array([start, scatter], float))
    return js.Markov(init, functools.partial(_step, np.array([phi, drift, shock, noise], float)))


@pytest.mark.extended
def test_the_reference_is_right_precise_and_changes_no_replication():
    study = {"model": linear(), "rule": RULE, "eps": [2, 0.5], "replications": 200, "warmup": 100}
    found, known = js.coverage(**study, truth="estimate"), js.coverage(**study, truth=3)
    row = found[1]
    assert abs(row.truth - 3) < 4 * row.truth_se
    assert 0.5 / 60 < 1.97 * row.truth_se <= 0.5 / 20
    np.testing.assert_array_equal(row.estimates, known[1].estimates)
    assert f"The truth is estimated: {with_error(row.truth, row.truth_se)}" in str(found)
    assert found.to_pandas()["truth_se"].tolist() == [row.truth_se] * 2
    assert known[0].truth_se == 0 and "truth_se" not in known.to_csv()


@pytest.mark.extended
def test_the_references_error_is_honest_despite_a_transient():
    study = {"model": linear(phi=0.99, start=300), "rule": RULE, "eps": 10, "replications": 2}
    rows = [js.coverage(**study, truth="estimate", seed=seed)[0] for seed in range(40)]
    scores = np.array([(row.truth - 30) / row.truth_se for row in rows])
    assert abs(scores.mean()) < 4 / 40**0.5
    assert 0.55 < scores.std() < 1.45


@pytest.mark.extended
def test_an_estimates_error_is_carried_into_the_coverage():
    study = {"model": linear(start=3), "rule": RULE, "eps": 0.2, "replications": 2000}
    exact, estimate = (
        js.coverage(**study, truth=3)[0],
        js.analyze(np.random.default_rng(0).normal(size=999)),
    )
    row = js.coverage(**study, truth=dataclasses.replace(estimate, value=3, standard_error=0.05))[0]
    truths = 3 + 0.05 * stats.norm.ppf((np.arange(200) + 0.5) / 200)
    moves = [np.mean(np.abs(row.estimates - truth) <= 0.2) - row.coverage for truth in truths]
    assert row.coverage == exact.coverage
    assert row.coverage_se**2 - exact.coverage_se**2 == pytest.approx(
        np.mean(np.square(moves)), rel=0.2
    )
    assert np.ptp(row.coverage_interval) > 3 * np.ptp(exact.coverage_interval)
    with pytest.raises(ValueError, match="'too_short', which is not trusted"):
        js.coverage(**study, truth=dataclasses.replace(estimate, status="too_short"))


@pytest.mark.extended
@pytest.mark.parametrize(
    ("settings", "options", "reason"),
    [
        ({"phi": 1}, {}, "drifts"),
        ({"phi": 1, "drift": 0, "shock": 0, "noise": 1, "scatter": 1}, {}, "some are stuck"),
        ({"drift": 0, "shock": 0, "start": 0}, {}, "has been constant"),
        ({"drift": 0}, {"relative": True}, "cannot be told from 0"),
        ({"phi": 2}, {}, "NaN or an infinity"),
    ],
)
def test_an_untrusted_reference_stops_the_study_before_it_starts(
    monkeypatch, tmp_path, settings, options, reason
):
    monkeypatch.setattr(reference, "_PATIENCE", 1e5)
    with pytest.raises(ValueError, match=reason):
        js.coverage(
            linear(**settings),
            RULE,
            eps=0.5,
            truth="estimate",
            checkpoint=tmp_path / "c",
            **options,
        )
    assert not (tmp_path / "c").exists()


@pytest.mark.extended
def test_a_tail_with_no_variance_is_refused():
    with pytest.raises(ValueError, match="too heavy"):
        js.coverage(js.IID(jax.random.cauchy), RULE, eps=0.5, truth="estimate")


@pytest.mark.extended
def test_a_checkpoint_keeps_the_reference(tmp_path, monkeypatch):
    study = {"model": linear(), "rule": RULE, "eps": 1, "truth": "estimate", "replications": 50}
    first = js.coverage(**study, checkpoint=tmp_path / "c")
    assert str(js.load(tmp_path / "c")) == str(first)
    monkeypatch.setattr(reference.Reference, "_estimates", None)
    more = js.coverage(**study | {"replications": 80}, checkpoint=tmp_path / "c")[0]
    assert (more.truth, more.truth_se, more.replications) == (first[0].truth, first[0].truth_se, 80)


@pytest.mark.extended
def test_quantiles_vectors_risk_and_the_command(capsys):
    targets = [js.Quantile(0.5), js.InterquantileRange()]
    table = js.coverage(
        js.IID(jax.random.exponential),
        RULE,
        eps=0.1,
        target=targets,
        truth="estimate",
        replications=20,
    )
    for row, truth in zip(table, np.log([2, 3]), strict=True):
        assert abs(row.truth - truth) < 4 * row.truth_se < 0.011
    pair = js.IID(stats.multivariate_normal([1, 2], [1, 4]))
    row = js.coverage(pair, js.GlynnWhitt(min_time=50), eps=0.1, truth="estimate", replications=50)[
        0
    ]
    assert (np.abs(row.truth - [1, 2]) < 4 * row.truth_se).all() and row.coverage_se > 0
    found, known = (js.risk(js.AR1(0.5), cost=1e-4, truth=truth)[0] for truth in ("estimate", None))
    assert found.risk == pytest.approx(known.risk, rel=0.01) and found.truth != 0
    assert found.oracle_risk == pytest.approx(known.oracle_risk, rel=0.01)
    assert main(["coverage", "--model", "AR1(0.5)", "--eps", "1", "--truth", "estimate"]) == 0
    assert "The truth is estimated" in capsys.readouterr().out


def test_errors_point_the_way():
    with pytest.raises(ValueError, match='or truth="estimate"'):
        js.coverage(linear(), eps=1)
    with pytest.raises(ValueError, match="or 'estimate', not 'auto'"):
        js.coverage(linear(), eps=1, truth="auto")
    with pytest.raises(ValueError, match="One truth cannot serve several targets"):
        js.coverage(linear(), eps=1, truth=3, target=[js.Mean(), js.Quantile(0.5)])


@pytest.mark.extended
def test_a_quantile_at_a_step_is_refused_and_one_beside_it_is_exact():
    def truth(dist, p):
        call = {"eps": 0.5, "target": js.Quantile(p), "truth": "estimate", "replications": 20}
        return js.coverage(js.IID(dist), js.FixedSample(1000, sections=4), **call)[0].truth

    with pytest.raises(ValueError, match="The reference runs give 3 or 4"):
        truth(stats.randint(1, 7), 0.5)
    with pytest.raises(ValueError, match="The reference runs give 5 or 6"):
        truth(stats.poisson(3), 0.917)
    assert truth(stats.poisson(3), 0.92) == 6
