"""The same numbers get the same verdict from every entry point."""

import contextlib
import io
import json
import tempfile
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal

import jaxstop as js
from jaxstop.cli import main
from jaxstop.inference import judge
from jaxstop.inference.findings import Finding
from jaxstop.inference.statuses import Status
from jaxstop.stopping.replication.seeds import Seeds

pytestmark = pytest.mark.filterwarnings("ignore::jaxstop.JaxstopWarning")
# The statuses of a rule that would wait for more.
WAITING = {"running", "exhausted", "max_replications"}
NEVER_MET = 1e-250


def _last_chain(x):
    return (np.arange(len(x)) == len(x) - 1)[:, None]


def _rise(x):
    return np.linspace(0, 1, x.shape[1])


# From standard normal values [chains, steps].
KINDS = {
    "normal": lambda rng, x: x,
    "lognormal": lambda rng, x: np.exp(x),
    "tiny": lambda rng, x: 8e-173 * x,
    "events": lambda rng, x: 1.0 * (x > 1),
    "rare events": lambda rng, x: 1.0 * (x > 3),
    "correlated": lambda rng, x: signal.lfilter([1], [1, -0.7], x),
    "warm-up": lambda rng, x: x + 30 * 0.9 ** np.arange(x.shape[1]),
    "rise": lambda rng, x: x + _rise(x),
    "walk": lambda rng, x: x.cumsum(1),
    "cauchy": lambda rng, x: x / rng.normal(size=x.shape),
    "cauchy, late": lambda rng, x: x / np.where(_rise(x) > 0.5, rng.normal(size=x.shape), 1),
    "cauchy, last chain": lambda rng, x: x / np.where(_last_chain(x), rng.normal(size=x.shape), 1),
    "stuck chain": lambda rng, x: x + 2 * _last_chain(x),
    "drifting chain": lambda rng, x: x + (_rise(x) - 0.5) * _last_chain(x),
    "repeated": lambda rng, x: x[:, np.arange(x.shape[1]) % (x.shape[1] // 4)],
    "constant": lambda rng, x: 0 * x + 0.1,
    "rounding": lambda rng, x: 1.1 + 2.0**-52 * rng.integers(5, size=x.shape),
}


def data(kind, seed, chains, steps):
    rng = np.random.default_rng(seed)
    return KINDS[kind](rng, rng.normal(size=(chains, steps)))


def _command(x, *flags):
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()) as out:
        np.save(path := Path(folder) / "x.npy", x)
        assert main(["analyze", str(path), "--chain-axis", "0", "--format", "json", *flags]) == 0
    (record,) = json.loads(out.getvalue())
    return record


def recorded(x, independent):
    """What `analyze` says, once `summary` and the command are seen to say the same."""
    found = js.analyze(x, chain_axis=0, independent=independent)
    assert repr(js.summary({"x": x}, independent=independent)[0]) == repr(found)
    record = _command(x[..., None], *["--independent"] * independent)
    assert (record["status"], record["note"]) == (found.status, found.note)
    assert record["half_width"] == found.half_width
    return found


def running(x, rule, eps=NEVER_MET):
    monitor = js.Monitor(rule, eps=eps)
    for chunk in np.array_split(x.T if len(x) > 1 else x[0], 3):
        monitor.update(chunk)
    # The first stream is opened only to learn the output's shape.
    streams = iter([x[0], *x])
    found = [monitor.estimate, js.run(js.External(lambda _: [next(streams)]), rule, eps=eps)]
    if rule.independent:
        seeds, n = Seeds(0), x.shape[1]
        values = {seeds[index]: value for index, value in enumerate(x[0])}
        found += js.replicate(values.get, eps=eps, max_replications=n)
    return found


def assert_same_verdict(found, expected):
    if expected.converged:
        assert found.status in WAITING
    elif expected.status == "too_short":
        assert (found.status in WAITING, found.note) == (True, expected.note)
    else:
        assert (found.status, found.note) == (expected.status, expected.note)
    assert found.value == pytest.approx(expected.value, rel=1e-9, abs=1e-9 * expected.half_width)


@pytest.mark.parametrize("chains", [1, 4])
@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=3)
@given(seed=st.integers(0, 2**32), steps=st.integers(1000, 3000))
def test_a_run_gets_one_verdict(kind, chains, seed, steps):
    x = data(kind, seed, chains, steps)
    expected = recorded(x, independent=False)
    for found in running(x, js.Auto(chains=chains)):
        assert_same_verdict(found, expected)
        assert found.warmup * chains == expected.warmup
        assert found.half_width == pytest.approx(expected.half_width, rel=1e-6, abs=0)


@pytest.mark.extended
@pytest.mark.parametrize("kind", [kind for kind in KINDS if "chain" not in kind])
@settings(max_examples=3)
@given(seed=st.integers(0, 2**32), steps=st.integers(1000, 1500))
def test_independent_values_get_one_verdict(kind, seed, steps):
    x = data(kind, seed, 1, steps)
    expected, found = recorded(x, independent=True), running(x, js.Auto(independent=True))
    for one in found:
        assert_same_verdict(one, expected)
        assert one.half_width == pytest.approx(found[0].half_width, rel=1e-6, abs=0)
        # A running rule allows for choosing its own stop.
        assert one.half_width >= expected.half_width * (1 - 1e-6)


@pytest.mark.parametrize("chains", [1, 4])
@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=3)
@given(seed=st.integers(0, 2**32))
def test_wherever_a_rule_ends_analyze_agrees_with_it(kind, chains, seed):
    x = data(kind, seed, chains, 4000)
    for found in running(x, js.Auto(chains=chains), eps=1e9):
        expected = js.analyze(x[:, : int(found.cost / chains)], chain_axis=0)
        if found.status not in WAITING:
            assert found.status == expected.status
        else:
            assert found.note == expected.note or found.note == "too early to stop"


@pytest.mark.parametrize("independent", [False, True])
def test_a_new_family_is_one_function(monkeypatch, independent):
    def findings(evidence, interval, method):
        if 7 in evidence.chains.values:
            yield Finding(Status.AMBIGUOUS, "a seven", "holds a 7")

    monkeypatch.setattr(judge, "FAMILIES", [*judge.FAMILIES, SimpleNamespace(findings=findings)])
    x = data("normal", 0, 1, 1200)
    x[0, 600] = 7
    found = [recorded(x, independent), *running(x, js.Auto(independent=independent))]
    assert {(one.status, one.note) for one in found} == {("ambiguous", "a seven")}
