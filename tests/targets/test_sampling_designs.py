"""Pooled values, exact likelihood ratios, settings by output, and a quantile's two ends."""

import functools
import math

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxstop as js
from jaxstop.stopping.replication import record

pytestmark = pytest.mark.filterwarnings("error::jaxstop.JaxstopWarning")
NORMAL = np.random.default_rng(0).normal(size=20_000)
Z = stats.norm.isf(0.001)
NINETY = {"eps": {"waits": 0.5}, "pooled": ["waits"], "target": {"waits": js.Quantile(0.9)}}


def day(seed, slowness=1):
    rng = np.random.default_rng(seed)
    scale = rng.choice([0.001, 1, 3])
    waits = slowness * rng.exponential(scale, rng.poisson(500 * scale))
    return {"waits": waits, "customers": len(waits)}


def waits_of(table):
    return [day(seed)["waits"] for seed in table.data["seed"]]


def test_a_pooled_quantile_is_that_of_all_values():
    table = js.replicate(day, **NINETY)
    found, waits = table["waits"], np.concatenate(waits_of(table))
    assert table.converged and found.value == np.quantile(waits, 0.9, method="inverted_cdf")
    assert set(found.interval) <= set(waits)
    assert table.data["waits.count"].sum() == len(waits)
    assert table["customers"].value == pytest.approx(len(waits) / found.time)


def test_a_pooled_mean_is_a_ratio_of_totals():
    table = js.replicate(
        day, eps={"waits": 0.2}, pooled=["waits"], derived={"twice": lambda m: 2 * m["waits"]}
    )
    totals, counts = np.array([(x.sum(), len(x)) for x in waits_of(table)]).T
    mean = totals.sum() / counts.sum()
    error = (totals - mean * counts).std(ddof=1) / counts.mean() / math.sqrt(len(counts))
    assert (table["waits"].value, table["waits"].standard_error) == pytest.approx((mean, error))
    assert table["twice"].standard_error == pytest.approx(2 * error)


def test_scenarios_differ_by_their_pooled_quantiles():
    table = js.replicate({"a": day, "b": functools.partial(day, slowness=1.5)}, **NINETY)
    assert table.converged
    assert table["b - a: waits"].value == pytest.approx(table["a: waits"].value / 2)


def test_a_checkpoint_keeps_the_pooled_values(tmp_path):
    path, wanted = tmp_path / "runs.jsonl", js.replicate(day, **NINETY)
    with pytest.warns(js.JaxstopWarning, match="max_replications"):
        js.replicate(day, checkpoint=path, max_replications=12, **NINETY)
    assert js.load(path)["waits"].value == pytest.approx(
        np.concatenate(waits_of(wanted)[:12]).mean()
    )
    assert list(js.replicate(day, checkpoint=path, **NINETY)) == list(wanted)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=r"made with pooled=\['waits'\]"):
        js.replicate(day, eps=1, checkpoint=path)
    with pytest.raises(ValueError, match=r"now gives waits = [\d,]+ values with the total"):
        js.replicate(functools.partial(day, slowness=2), checkpoint=path, **NINETY)
    assert path.read_bytes() == before
    wanted.save(tmp_path / "table")
    assert list(js.load(tmp_path / "table")) == list(wanted)


@pytest.mark.extended
def test_workers_return_the_pooled_values():
    assert list(js.replicate(day, workers=2, **NINETY)) == list(js.replicate(day, **NINETY))


def test_too_many_pooled_values_are_refused(monkeypatch):
    monkeypatch.setattr(record, "MOST_POOLED_VALUES", 5000)
    with pytest.raises(ValueError, match="the limit is 5,000") as caught:
        js.replicate(day, **NINETY)
    assert "The finished runs are kept" in caught.value.__notes__[0]


@pytest.mark.parametrize(
    ("result", "error", "message"),
    [
        ({"wait": [1, 2]}, ValueError, "returned no 'waits'"),
        ({"waits": ["a"]}, TypeError, "must be a list or an array of numbers"),
        ({"waits": [1, math.nan]}, ValueError, "NaN or infinity among the values"),
    ],
)
def test_bad_pooled_values_are_refused(result, error, message):
    with pytest.raises(error, match=message):
        js.replicate(lambda seed: result, **NINETY)


def shifted(shift, count=20_000):
    x = NORMAL[:count] + shift
    return x, np.exp(shift**2 / 2 - shift * x)


@pytest.mark.parametrize("independent", [False, True])
@pytest.mark.parametrize(
    ("shift", "target", "truth"),
    [
        (3, js.Quantile(0.999), Z),
        (-3, js.Quantile(0.001), -Z),
        (3, js.ExpectedShortfall(0.999), stats.norm.pdf(Z) / 0.001),
        (0.3, js.Mean(), 0),
        (0.3, js.StandardDeviation(), 1),
    ],
)
def test_exact_ratios_give_the_targets_statistic(shift, target, truth, independent):
    x, ratios = shifted(shift)
    found = js.analyze(x, likelihood_ratio=ratios, target=target, independent=independent)
    assert found.converged and abs(found.value - truth) < 4 * found.standard_error < 0.04
    frame = pd.DataFrame({"x": x, "w": ratios})
    for draws, given_as in ((frame, "w"), (frame[["x"]], frame["w"]), (dict(frame), "w")):
        table = js.summary(draws, likelihood_ratio=given_as, target=target, independent=independent)
        assert list(table) == [found]


def test_ratios_are_not_divided_by_their_sum():
    x, ratios = shifted(4)
    found = js.analyze(x > 4, likelihood_ratio=ratios, independent=True)
    terms = ratios * (x > 4)
    error = terms.std(ddof=1) / math.sqrt(len(x))
    assert (found.value, found.standard_error) == pytest.approx((terms.mean(), error))
    assert js.analyze(x, likelihood_ratio=np.full(len(x), 0.5)).value == pytest.approx(x.mean() / 2)


@given(st.integers(1, 19), st.sampled_from([1000, 1234]))
def test_ratios_of_one_give_the_plain_quantile(twentieths, count):
    x, settings = NORMAL[:count], {"target": js.Quantile(twentieths / 20), "independent": True}
    found = js.analyze(x, likelihood_ratio=np.ones(count), **settings)
    assert found.value == js.analyze(x, **settings).value


@pytest.mark.parametrize(("shift", "count"), [(3, 1000), (4, 20_000)])
@pytest.mark.parametrize("target", [js.Mean(), js.StandardDeviation()])
def test_a_proposal_for_one_tail_does_not_serve_the_whole_law(target, shift, count):
    """The manual allows one in ten. A check of the terms alone passes up to 80% of these."""
    draws = np.random.default_rng(0).normal(shift, 1, (60, count))
    pairs = zip(draws, np.exp(shift**2 / 2 - shift * draws), strict=True)
    with pytest.warns(js.JaxstopWarning):
        found = [
            js.analyze(x, likelihood_ratio=w, target=target, independent=True) for x, w in pairs
        ]
    assert sum(one.converged for one in found) <= 6


def test_wild_ratios_do_no_harm_where_the_output_is_tiny():
    x, ratios = shifted(3.5)
    found = js.analyze(np.exp(4 * x), likelihood_ratio=ratios, independent=True)
    assert found.converged and abs(found.value - math.exp(8)) < 4 * found.standard_error


def test_replicate_takes_each_runs_ratio():
    def loss(seed, sign=1):
        x = np.random.default_rng(seed).normal(3)
        return {"loss": x, "w": sign * math.exp(4.5 - 3 * x)}

    settings = {"eps": 0.1, "likelihood_ratio": "w", "target": js.Quantile(0.999)}
    table = js.replicate(loss, **settings)
    assert table.names == ["loss"] and abs(table[0].value - Z) < 0.2
    with pytest.raises(ValueError, match=r"\(replication 1\).*must be finite and 0 or more"):
        js.replicate(functools.partial(loss, sign=-1), **settings)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"likelihood_ratio": NORMAL}, "likelihood_ratio must be finite and 0 or more"),
        ({"likelihood_ratio": np.ones(7)}, "one ratio for each"),
        ({"likelihood_ratio": "w"}, "is not among the outputs"),
        ({"likelihood_ratio": NORMAL**2, "weights": NORMAL**2}, "not both"),
    ],
)
def test_bad_ratios_are_refused(settings, message):
    for entry in js.analyze, js.summary:
        with pytest.raises(ValueError, match=message):
            entry(NORMAL, **settings)


def test_target_and_relative_may_be_dicts():
    draws = {"a": NORMAL + 10, "b": NORMAL[::-1] * 3, "c": np.stack([NORMAL, -NORMAL], 1)[None]}
    by_output = {"target": {"b": js.Quantile(0.9)}, "relative": {"a": True}}
    table = js.summary(draws, eps=0.01, **by_output)
    assert table["a"] == js.analyze(draws["a"], eps=0.01, relative=True)
    assert table["b"] == js.analyze(draws["b"], eps=0.01, target=js.Quantile(0.9))
    assert js.summary(draws, target={"c": [js.Mean(), js.Quantile(0.5)]}).names[2:4] == [
        "c[0]: Mean()",
        "c[0]: Quantile(0.5)",
    ]
    monitor = js.Monitor(js.Auto(independent=True), eps={"a": 0.01, "b": 0.4}, **by_output)
    monitor.update(draws)
    assert 0.05 < monitor.estimate["a"].half_width < 0.11
    assert monitor.estimate["b"].value == pytest.approx(3 * stats.norm.ppf(0.9), abs=0.8)
    for argument, setting in (("target", js.Mean()), ("relative", True)):
        with pytest.raises(ValueError, match=f"{argument} names 'd'"):
            js.summary(draws, **{argument: {"d": setting}})


def test_replicate_takes_relative_by_output():
    def run(seed):
        return dict(zip("ab", np.random.default_rng(seed).normal([100, 0], [10, 1]), strict=True))

    table = js.replicate(run, eps={"a": 0.01, "b": 2}, relative={"a": True})
    assert table.converged and 0.9 < table["a"].half_width < 1.02


@given(st.sampled_from([0.05, 0.5, 0.9]), st.sampled_from([0, 1e-3, 1e9]), st.booleans())
def test_a_quantiles_ends_are_order_statistics(p, level, independent):
    x = np.exp(NORMAL[:3000]) + level
    found = js.analyze(x, target=js.Quantile(p), independent=independent)
    low, high = found.interval
    assert {low, high} <= set(x) and high - found.value != found.value - low
    assert found.value - found.half_width <= low < high <= found.value + found.half_width
    assert found.half_width == pytest.approx(max(found.value - low, high - found.value))


@pytest.mark.parametrize("threshold", [None, 2])
def test_a_running_rule_reports_the_two_ends(threshold):
    x, rule = np.exp(NORMAL), js.Auto(independent=True, threshold=threshold)
    monitor = js.Monitor(rule, eps=0.3, target=js.Quantile(0.9))
    monitor.update(x)
    found = monitor.estimate
    assert found.converged and set(found.interval) <= set(x[: int(found.time)])
    assert found.half_width == pytest.approx(np.abs(np.subtract(found.interval, found.value)).max())


def test_runs_with_no_values_do_not_count_toward_the_first_twenty():
    def sparse(seed):
        rng = np.random.default_rng(seed)
        return rng.exponential(size=rng.poisson(0.3))

    for seed in range(5):
        table = js.replicate(sparse, eps=5, pooled=["value"], seed=seed)
        assert table.converged and np.count_nonzero(table.data["value.count"]) >= 20


def test_a_pooled_output_that_is_always_empty_is_given_up():
    with pytest.warns(js.JaxstopWarning, match="every replication returned an empty list"):
        assert js.replicate(lambda seed: [], eps=1, pooled=["value"])[0].status == "too_short"


def test_pooled_counts_are_no_copies():
    def counts(seed):
        return np.random.default_rng(seed).poisson(3, 100)

    settings = {"eps": 0.5, "pooled": ["value"], "target": js.Quantile(0.7)}
    assert all(js.replicate(counts, seed=seed, **settings)[0].value == 4 for seed in range(100))


def test_a_checkpoint_remembers_its_likelihood_ratio(tmp_path):
    def hit(seed):
        x = np.random.default_rng(seed).normal(3)
        return {"hit": x > 3, "w": math.exp(4.5 - 3 * x)}

    table = js.replicate(hit, eps=5e-4, likelihood_ratio="w", checkpoint=tmp_path / "runs")
    assert js.load(tmp_path / "runs")["hit"].value == pytest.approx(table["hit"].value, rel=0.1)
    with pytest.raises(ValueError, match="made with likelihood_ratio='w'"):
        js.replicate(hit, eps=0.1, checkpoint=tmp_path / "runs")


def test_ratios_that_are_upside_down_or_scaled_up_are_not_ok():
    x, ratios = shifted(0.5)
    for wrong in 1 / ratios, 1.3 * ratios:
        with pytest.warns(js.JaxstopWarning, match="mean is well above 1"):
            assert js.analyze(x > 1, likelihood_ratio=wrong).status == "ambiguous"
