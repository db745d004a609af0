"""Different pieces of one study never share a label."""

import functools
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import stats

import jaxstop as js
from jaxstop.components.labels import distinct_labels
from jaxstop.results import storage

FIXTURES = Path(__file__).parents[1] / "fixtures"


def chain(phi, noise=1.0):
    def step(key, x):
        x = phi * x + noise * jax.random.normal(key)
        return x, x

    return js.Markov(lambda key: 0.0, step, truth=0)


def scaled(key, by):
    return by * jax.random.normal(key)


def inflated(factor):
    class Inflated(js.Variance):
        def init(self, key):
            return 0.0

        def update(self, state, value, duration):
            return state

        def scale(self, state, time):
            return factor + state

    return Inflated()


def histogram(*counts):
    return js.IID(stats.rv_histogram((counts, [0, 1, 2])))


@pytest.mark.parametrize(
    ("pieces", "tags"),
    [
        ([chain(0.5), chain(0.9)], ["phi=0.5", "phi=0.9"]),
        (
            [chain(0.5), chain(0.5, 2), chain(np.float32(0.25))],
            ["noise=1, phi=0.5", "noise=2, phi=0.5", "noise=1, phi=0.25"],
        ),
        ([chain(np.zeros(99)), chain(np.ones(99))], ["#1", "#2"]),
        ([js.IID(functools.partial(scaled, by=by)) for by in (1, 2)], ["by=1", "by=2"]),
        ([js.IID(jax.jit(lambda key, by=by: by)) for by in (1, 2)], ["by=1", "by=2"]),
        ([js.GlynnWhitt(inflated(1)), js.GlynnWhitt(inflated(2))], ["factor=1", "factor=2"]),
        ([histogram(1, 1), histogram(1, 0)], ["#1", "#2"]),
    ],
)
def test_duplicate_labels_are_tagged(pieces, tags):
    wanted = [f"{piece!r} [{tag}]" for piece, tag in zip(pieces, tags, strict=True)]
    assert distinct_labels(pieces * 2) == wanted * 2


def test_equal_pieces_keep_their_plain_label():
    assert distinct_labels([js.AR1(0.5), js.AR1(0.5)]) == ["AR1(0.5)"] * 2


def test_two_models_of_a_factory_stay_apart_in_new_and_old_files(tmp_path):
    path, models = tmp_path / "study", [chain(0.5), chain(0.9)]
    call = {"rule": js.FixedSample(100), "eps": [1, 2], "replications": 10, "checkpoint": path}
    table = js.coverage(models, **call)
    assert [row.model.split(") ")[1] for row in table] == ["[phi=0.5]"] * 2 + ["[phi=0.9]"] * 2
    assert len(js.plots.coverage(table).figure.axes) == 2
    with pytest.raises(ValueError, match=r"\[phi=0.5\], not .*\[phi=0.9\]"):
        js.coverage(models[::-1], **call)

    stored = storage.read(path)
    stored.versions["jaxstop"] = "0.1.0"
    for row_data in stored.rows_data:
        row_data.settings["model"] = repr(models[0])
    storage.write(path, stored)
    assert [row.model[-4:] for row in js.load(path)] == ["[#1]"] * 2 + ["[#2]"] * 2
    assert len(js.plots.coverage(js.load(path)).figure.axes) == 2
    assert js.coverage(models, **call).to_csv() == table.to_csv()
    assert list(tmp_path.iterdir()) == [path]


def test_an_old_tables_rules_are_numbered_where_the_model_is_fully_named(tmp_path):
    stored = storage.read(FIXTURES / "coverage-1.npz")
    stored.rows_data[1].settings = stored.rows_data[0].settings
    storage.write(tmp_path / "table", stored)
    rows = [(row.model, row.rule[-4:]) for row in js.load(tmp_path / "table")]
    assert rows == [("MM1(0.8)", "[#1]"), ("MM1(0.8)", "[#2]")]


@pytest.mark.extended
def test_estimators_of_a_factory_stay_apart():
    table = js.variance_study(js.AR1(0.5), [inflated(1), inflated(2)], time=10, replications=2)
    assert [row.estimator for row in table] == ["Inflated() [factor=1]", "Inflated() [factor=2]"]
