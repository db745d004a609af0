"""Each mistake gets an error that names the argument or the remedy, before any engine compiles."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxstop as js
from jaxstop.execution import programs
from jaxstop.execution.job import Job
from jaxstop.execution.local import run_replications
from jaxstop.inference.statuses import STATUSES

NORMAL, PAIR = js.IID(stats.norm()), js.BrownianMotion([1, 2])


def study(model=NORMAL, rule=js.Auto(), **settings):  # noqa: B008
    return lambda: js.coverage(model, rule, **{"eps": 0.1} | settings)


def chain(step, **settings):
    return study(js.Markov(lambda key: 0.0, step), **{"truth": 0} | settings)


MISTAKES = {
    "sections.*at least 4.*spread returns to zero": lambda: js.Sectioning(3),
    "sections must be a whole number": lambda: js.Sectioning(10.5),
    "beta": lambda: js.Sectioning(beta=0.4),
    "unstable": lambda: js.MM1(1.0),
    "arrival_rate": lambda: js.MM1(-1),
    "output must be": lambda: js.MM1(0.5, output="wait"),
    "phi.*steady state": lambda: js.AR1(1),
    "sigma": lambda: js.BrownianMotion(sigma=-1),
    "correlation": lambda: js.BrownianMotion([0, 0], correlation=2),
    "p must be.*0.9": lambda: js.Quantile(90),
    "high must be": lambda: js.InterquantileRange(0.8, 0.2),
    "batches.*or power": lambda: js.BatchMeans(10, power=0.5),
    "kind": lambda: js.Increments(6),
    "alpha.*SampleVariance": lambda: js.StableScale(alpha=2.5),
    "beta must be strictly between 0 and 0.25": lambda: js.RiskEfficient(beta=0.3),
    "more than 1/2. Raise gain": lambda: js.RobbinsMonro(max, gain=0.2, curvature=2),
    "more than 1/3. Raise gain": lambda: js.KieferWolfowitz(max, gain=0.1, curvature=2),
    "variance must be an instance": lambda: js.GlynnWhitt(js.BatchMeans),
    "eps.*not 0": study(eps=0),
    "eps.*not nan": study(eps=[0.1, np.nan]),
    "eps must be a number": study(eps="0.1"),
    "eps is empty": study(eps=[]),
    "relative=True, eps.*0.05": study(eps=5, relative=True),
    "confidence=0.95": study(confidence=95),
    "replications": study(replications=0),
    "seed": study(seed=-1),
    "workers": study(workers=0),
    "max_time": study(max_time=np.inf),
    "warmup": study(warmup="mser"),
    "warmup must be a whole": study(warmup=2.5),
    "executor": study(executor=4),
    "model must be": study(stats.norm()),
    "rule must be an instance": study(rule=js.Sectioning),
    "truth other than 0": study(relative=True),
    "Pass truth=": study(js.IID(jax.random.normal)),
    "No finite true value": study(js.IID(stats.cauchy())),
    "truth has 2": study(truth=[1, 2]),
    "check_every must be a whole": study(rule=js.Sectioning(check_every=0.5)),
    r"shape \(3, 3\)": study(js.IID(lambda key: jnp.eye(3)), truth=0),
    r"must return \(state, value\)": chain(lambda key, x: x),
    "structure and shapes that init gives": chain(lambda key, x: (jnp.zeros(2), x)),
    "written in JAX": chain(lambda key, x: (x, 1 if x > 0 else 0)),
    "duration.*must be 0 or more": chain(lambda key, x: (x, x, x - 1)),
    "must be real": chain(lambda key, x: (x, 1j)),
    "regeneration=": chain(lambda key, x: (x, x), rule=js.GlynnWhitt(js.Regenerative())),
    "Pass time=": chain(lambda key, x: (x, x), rule=js.FixedSample()),
    "Use Sectioning": study(rule=js.ChowRobbins(), target=js.Quantile(0.5)),
    "variance of means.*Use Sectioning": study(
        rule=js.GlynnWhitt(), target=js.InterquantileRange()
    ),
    "estimates only means, controlled means": study(target=js.InterquantileRange()),
    "BrownianMotion lacks": study(js.BrownianMotion(), target=js.Quantile(0.5)),
    "ellipsoid use GlynnWhitt": study(PAIR, js.Sectioning()),
    "2 × 2 covariance": study(PAIR, js.GlynnWhitt(js.KnownVariance(1))),
    "g reads more means": study(PAIR, target=js.FunctionOfMeans(lambda m: m[2])),
    "jackknife=True": study(rule=js.GlynnWhitt(js.JackknifeVariance())),
    "ranges from -inf": study(rule=js.Guaranteed(0, 1)),
    "jaxstop.risk": study(rule=js.RiskEfficient()),
    "must define decide": study(rule=js.Rule()),
    "days.*a larger eps": study(js.MM1(0.99), js.Sectioning(), eps=0.001),
    "keeps every observation": study(js.AR1(0.5), js.GlynnWhitt(js.Increments()), eps=1e-4),
    "cost": lambda: js.risk(NORMAL, cost=0),
    "known σ²": lambda: js.variance_study(js.IID(jax.random.normal), js.BatchMeans(), time=100),
    "Monitor watches one": lambda: js.Monitor(js.Sectioning(), eps=0.1),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistakes_are_named(message, monkeypatch):
    monkeypatch.setattr(programs, "_compile", lambda *_: pytest.fail("an engine was compiled"))
    with pytest.raises((TypeError, ValueError), match=message):
        MISTAKES[message]()


def test_a_long_job_with_its_own_cap_only_warns():
    with pytest.raises(js.JaxstopWarning, match="days"), warnings.catch_warnings(action="error"):
        js.coverage(js.MM1(0.99), js.Sectioning(), eps=0.001, max_time=1e14)


def slope(key, theta):
    return theta + jax.random.normal(key)


MODELS = [
    js.BrownianMotion(1),
    PAIR,
    js.IID(stats.uniform()),
    js.MM1(0.5),
    js.MM1(0.5, output="waiting_time"),
    js.Markov(lambda key: 0.0, lambda key, x: (x, jax.random.uniform(key, (2,)), 1.5)),
    js.External(lambda seed: [np.random.default_rng(seed).random(5000)]),
    js.RobbinsMonro(slope),
]
TARGETS = [
    js.Mean(),
    js.Quantile(0.5),
    js.InterquantileRange(),
    js.FunctionOfMeans(jnp.sum),
    js.FunctionOfMeans(jnp.sum, jackknife=True),
    js.TailIndex(),
]
VARIANCES = [
    *(None, js.SampleVariance(), js.JackknifeVariance(), js.KnownVariance(1), js.BatchMeans(10)),
    *(js.OverlappingBatchMeans(), js.Regenerative(), js.Increments(), js.StableScale(alpha=1.5)),
    js.Spectral(),
]
RULES = [
    *(js.Auto(), js.Sectioning(), js.ChowRobbins(), js.TwoStage(), js.Guaranteed(0, 1)),
    js.LookAhead(),
    *(
        js.FixedSample(100),
        js.FixedSample(100, 5),
        js.RiskEfficient(),
        *map(js.GlynnWhitt, VARIANCES),
    ),
]


def accepted(model):
    for target in TARGETS:
        for rule in RULES:
            try:
                job = Job(model, rule, 0.2, target=target, max_time=200)
                yield job, job.design()
            except ValueError as refusal:
                advice = ("Use ", "use ", "Leave ", "Return ", "Give ", "Estimate ", "like IID")
                assert any(word in str(refusal) for word in advice), (model, target, rule)


@pytest.mark.extended
@pytest.mark.parametrize("model", MODELS, ids=repr)
def test_every_combination_is_accepted_or_says_what_to_use(model):
    assert list(accepted(model))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("model", MODELS, ids=repr)
def test_every_accepted_combination_runs(model):
    for job, design in accepted(model):
        batches = list(run_replications(job, design, np.arange(2), 1))
        found = {
            name: np.concatenate([batch.columns[name] for batch in batches])
            for name in ("status", "times", "estimates", "half_widths")
        }
        case, endings = (job.target, job.rule, found), {STATUSES[c] for c in found["status"]}
        assert len(found["status"]) == 2, case
        unbounded = isinstance(job.rule, js.Guaranteed) and not isinstance(model, js.IID)
        assert endings <= {"converged", "max_time", *["out_of_bounds"] * unbounded}, case
        if "out_of_bounds" not in endings:
            assert np.isfinite(found["estimates"]).all(), case
            assert ((found["times"] > 0) & (found["times"] <= 200)).all(), case
            widths = found["half_widths"][found["status"] == STATUSES.index("converged")]
            assert (np.isfinite(widths) & (widths >= 0)).all(), case
