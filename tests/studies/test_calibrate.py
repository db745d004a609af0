import json
import pickle

import numpy as np
import pytest
from scipy import stats

import jaxstop as js
from jaxstop.cli import main

pytestmark = pytest.mark.filterwarnings("error::jaxstop.JaxstopWarning")
MODELS = [js.IID(stats.lognorm(0.5)), js.IID(stats.lognorm(1))]
STUDY = {"model": MODELS, "eps": 0.3}


def least_coverage(rule, **settings):
    return min(
        row.coverage for row in js.coverage(**STUDY, rule=rule, replications=4000, **settings)
    )


@pytest.mark.extended
def test_it_finds_the_cheapest_min_time_for_every_model_and_compiles_nothing_new(compilations):
    assert least_coverage(js.ChowRobbins()) < 0.9
    compilations.clear()
    found = js.calibrate(**STUDY, rule=js.ChowRobbins())
    assert compilations == []
    assert found.rule == js.ChowRobbins(min_time=found.value)
    assert (
        least_coverage(found.rule)
        >= 0.95
        > least_coverage(js.ChowRobbins(min_time=found.value / 1.5))
    )
    assert all(row.seed > 0 and not row.undercovers for row in found.table)
    assert f"min_time set to {found.value}" in str(found)
    from_above = js.calibrate(**STUDY, rule=js.ChowRobbins(min_time=5000))
    assert from_above.value == pytest.approx(found.value, rel=0.15)


@pytest.mark.extended
def test_a_working_level_travels_with_the_rule(compilations):
    rule = js.ChowRobbins(min_time=30)
    least_coverage(rule)
    compilations.clear()
    found = js.calibrate(**STUDY, rule=rule, vary="confidence")
    assert compilations == []
    assert 0.96 < found.value < 0.9999 and repr(found.rule) == f"{rule} at level {found.value}"
    assert least_coverage(found.rule) == least_coverage(rule, confidence=found.value) >= 0.95
    monitors = [js.Monitor(found.rule, eps=0.3), js.Monitor(rule, eps=0.3, confidence=found.value)]
    monitors[0] = pickle.loads(pickle.dumps(monitors[0]))
    for monitor in monitors:
        monitor.update(np.random.default_rng(0).normal(size=5000))
    tuned, plain = (monitor.estimate for monitor in monitors)
    assert (tuned.time, tuned.confidence) == (plain.time, 0.95)
    with pytest.raises(ValueError, match=r"calibrated for confidence=0\.95"):
        js.Monitor(found.rule, eps=0.3, confidence=0.9)


@pytest.mark.extended
def test_it_says_so_if_nothing_in_range_works():
    with pytest.warns(js.JaxstopWarning, match="No min_time up to 40 reaches"):
        found = js.calibrate(**STUDY, rule=js.ChowRobbins(), bounds=(2, 40))
    assert (found.rule, found.converged, found.table[1].undercovers) == (None, False, True)
    with pytest.warns(js.JaxstopWarning, match="No min_time up to"):
        assert not js.calibrate(
            MODELS[0], js.ChowRobbins(), eps=0.3, truth=9, replications=50
        ).converged


@pytest.mark.extended
@pytest.mark.parametrize("vary", ["min_time", "confidence"])
def test_a_users_rule_is_tuned_and_left_as_it_was(vary, compilations):
    class Plain(js.Rule):
        min_time = 20

        def decide(self, look):
            half_width = look.student(look.time - 1) * look.standard_error
            return half_width < look.tolerance, half_width

    rule = Plain(name="mine")
    js.coverage(MODELS[0], rule, eps=0.1, replications=4000)
    compilations.clear()
    found = js.calibrate(MODELS[0], rule, eps=0.1, vary=vary)
    assert compilations == []
    assert found.converged and found.table[0].rule.startswith("mine")
    assert (rule.min_time, repr(rule)) == (20, "mine")


@pytest.mark.extended
def test_the_command_gives_a_rule_that_a_monitor_takes(capsys):
    flags = ["calibrate", "--model", "MM1(0.5)", "--rule", "Sectioning(10)", "--eps", "0.3"]
    assert main([*flags, "--truth", "estimate", "--format", "json"]) == 0
    (record,) = json.loads(capsys.readouterr().out)
    assert not record["undercovers"] and record["truth_se"] > 0
    assert main([*flags, "--bounds", "1", "2"]) == 1
    rule = js.Sectioning(10, min_time=record["calibrated_min_time"])
    monitor, x = (
        js.Monitor(rule, eps=0.01, chains=10),
        np.random.default_rng(0).normal(size=(50_000, 10)),
    )
    monitor.update(x)
    found = monitor.estimate
    assert found.converged and found.value == pytest.approx(x[: int(found.time)].mean())


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"rule": js.TwoStage()}, 'no min_time to vary. Pass vary="confidence"'),
        ({"rule": js.Auto(), "vary": "eps"}, "vary must be"),
        ({"rule": js.Auto(), "bounds": (9, 3)}, "bounds must be the least"),
        ({"rule": js.RiskEfficient()}, "jaxstop.risk"),
    ],
)
def test_bad_input_is_named(settings, message):
    with pytest.raises(ValueError, match=message):
        js.calibrate(**STUDY, **settings)


@pytest.mark.extended
def test_a_verdict_from_few_replications_says_how_little_it_shows():
    with pytest.warns(js.JaxstopWarning, match="as low as 0.[0-6].* Raise replications from 5 "):
        js.calibrate(js.IID(stats.norm()), js.ChowRobbins(), eps=0.3, replications=5)
