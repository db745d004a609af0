"""Choosing rows by their settings, masks and positions, and the parameters that rows keep."""

import copy
import dataclasses
import functools
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxstop as js
from jaxstop.components.identity import identity_of
from jaxstop.components.parameters import parameters_of
from tests.results.test_labels import chain, histogram, inflated, scaled

FIXTURES = Path(__file__).parents[1] / "fixtures"
RULES = [js.FixedSample(50), js.FixedSample(100, name="long")]
CALL = {"eps": [0.3, 1], "replications": 20}


@functools.cache
def study():
    return js.coverage([chain(0.5), chain(0.9)], RULES, **CALL)


def places(part):
    data = [id(row._row_data) for row in study()]
    return [data.index(id(row._row_data)) for row in part]


@dataclasses.dataclass(frozen=True)
class Fields(js.Rule):
    c: float = 2.0
    min_time = 10


class Attributes(Fields):
    variance = js.BatchMeans(batches=8)


class Hidden(js.Rule):
    def __init__(self, c):
        super().__init__(name="mine")
        self._c, self.k = c, np.int64(3)


def simulator(rate, password):
    return js.External(lambda seed: (rate, password))


@pytest.mark.parametrize(
    ("settings", "wanted"),
    [
        ({"eps": 0.1 * 3}, [0, 2, 4, 6]),
        ({"eps": np.array([1, 7]), "rule": "long"}, [3, 7]),
        ({"eps": "0.3", "model": chain(0.9), "seed": 0, "relative": False}, [4, 6]),
        ({"rule": js.FixedSample(50.0), "target": js.Mean()}, [0, 1, 4, 5]),
        ({"rule": [js.FixedSample(100, name="long"), "absent"], "model.phi": 0.5}, [2, 3]),
        ({"rule": js.FixedSample(99, name="long")}, []),
        ({"model": chain(0.7)}, []),
        ({"eps": []}, []),
    ],
)
def test_where(settings, wanted):
    assert places(study().where(**settings)) == wanted


@given(st.lists(st.booleans(), min_size=8, max_size=8), st.lists(st.integers(-8, 7)))
def test_masks_and_positions_choose_as_numpy_does(mask, indices):
    pandas = pytest.importorskip("pandas")
    for index in (mask, np.array(mask), pandas.Series(mask), pandas.Series(mask)[::-1]):
        assert places(study()[index]) == np.flatnonzero(mask).tolist()
    assert places(study()[indices]) == np.arange(8)[indices].tolist()


def test_mistakes_are_named():
    with pytest.raises(ValueError, match=r"no setting 'epsilon'.*eps, .*model\.phi"):
        study().where(epsilon=1)
    with pytest.raises(TypeError, match="rule must be an object"):
        study().where(rule=js.FixedSample)
    with pytest.raises(IndexError, match="2 entries"):
        study()[[True, False]]
    with pytest.raises(IndexError, match="no row 8"):
        study()[[0, 8]]
    for index in ("eps", [0.5], (0, 1), None):
        with pytest.raises(TypeError, match=r"table\.where"):
            study()[index]


def test_an_empty_table_prints_exports_and_saves(tmp_path):
    empty = study().where(eps=7)
    assert all("coverage" in text for text in (str(empty), empty.to_latex(), empty.to_markdown()))
    assert empty.to_csv().splitlines() == study().to_csv().splitlines()[:1]
    for options in ({}, {"replications": True}):
        assert list(empty.to_pandas(**options)) == list(study().to_pandas(**options))
    empty.save(tmp_path / "empty")
    assert len(js.load(tmp_path / "empty").where(**{"model.phi": 0.5})) == 0


def test_an_object_finds_its_rows_after_adding_and_loading(tmp_path):
    alone = [js.coverage(chain(phi), RULES[0], **CALL) for phi in (0.9, 0.7)]
    (study() + sum(alone)).save(tmp_path / "table")
    table = js.load(tmp_path / "table")
    found = table.where(model=chain(0.9), rule=RULES[0], eps=1)
    assert [row.model.split(") ")[1] for row in found] == ["[phi=0.9]", "[#1]"]
    assert [row.estimates.tolist() for row in found] == [alone[0][1].estimates.tolist()] * 2
    assert table.to_pandas(parameters=True)["model.phi"].tolist()[-5:] == [0.9] * 3 + [0.7] * 2


def test_other_code_under_the_same_label_matches_nothing_and_says_so():
    def other(phi, noise=1.0):
        def step(key, x):
            return phi * x - noise, x

        return js.Markov(lambda key: 0.0, step, truth=0)

    with pytest.warns(js.JaxstopWarning, match="other code or data"):
        assert len(study().where(model=other(0.5))) == 0


def test_equal_pieces_share_an_identity_and_others_do_not():
    def pieces():
        return [
            *(chain(np.zeros(99)), chain(np.ones(99)), histogram(1, 1), histogram(1, 0)),
            *(js.IID(lambda key: 1.0), js.IID(lambda key: 2.0), Hidden(1), Hidden(2)),
            *(js.GlynnWhitt(inflated(1)), js.GlynnWhitt(inflated(2)), Fields(), Fields(3)),
            *(Fields()._tuned({"_levels": (0.95, level)}) for level in (0.98, 0.99)),
            *(js.problems.keister(d, name="k") for d in (2, 3)),
            *(js.IID(stats.Normal(mu=mu), name="n") for mu in (0, 1)),
        ]

    identities = list(map(identity_of, pieces()))
    assert len(set(identities)) == len(identities)
    assert list(map(identity_of, pieces())) == identities
    assert identity_of(copy.deepcopy(Hidden(1))) == identity_of(Hidden(1.0))


@pytest.mark.parametrize(
    ("make", "wanted"),
    [
        (lambda: js.Sectioning(name="ten"), {"sections": 10}),
        (lambda: js.GlynnWhitt(js.BatchMeans(batches=8)), {"variance.batches": 8}),
        (lambda: js.Quantile(0.9), {"p": 0.9}),
        (lambda: js.BrownianMotion(drift=np.array([1, 2])), {"drift": [1, 2]}),
        (lambda: js.IID(stats.gamma(2, scale=3)), {"dist.a": 2, "dist.loc": 0, "dist.scale": 3}),
        (lambda: js.IID(stats.Normal(mu=2)), {"dist.mu": 2, "dist.sigma": 1}),
        (lambda: js.IID(jax.jit(functools.partial(scaled, by=2))), {"by": 2}),
        (lambda: js.GlynnWhitt(inflated(3)), {"variance.factor": 3}),
        (lambda: js.problems.keister(3), {"d": 3}),
        (lambda: chain(0.5), {"phi": 0.5, "noise": 1}),
        (lambda: Attributes(3), {"c": 3, "min_time": 10, "variance.batches": 8}),
        (lambda: Hidden(1), {"k": 3}),
        (lambda: Fields()._tuned({"_levels": (0.95, 0.99)}), {"c": 2, "level": 0.99}),
    ],
)
def test_parameters(make, wanted):
    found = parameters_of(make())
    assert {name: found.get(name) for name in wanted} == wanted
    assert "name" not in found


def test_a_simulators_text_is_not_stored():
    assert parameters_of(simulator(2, "secret")) == {"rate": 2, "truth": None, "variance": None}


def test_a_frame_of_replications_holds_each_rows_arrays():
    part = study()[[5, 0]]
    frame = part.to_pandas(replications=True, parameters=True)
    assert frame["model.phi"].tolist() == [0.9] * 20 + [0.5] * 20
    assert frame["replication"].tolist() == [*range(20)] * 2
    np.testing.assert_array_equal(frame[["low", "high"]][20:], part[1].intervals)
    assert frame.groupby("eps", sort=False)["covered"].mean().tolist() == [r.coverage for r in part]
    vector = js.load(FIXTURES / "vector-1.npz")
    assert vector.to_pandas(replications=True)["high[1]"].tolist() == list(
        vector[0].intervals[:, 1, 1]
    )


def test_risk_and_variance_tables_choose_by_their_own_settings():
    risk, variance = (js.load(FIXTURES / f"{name}-1.npz") for name in ("risk", "variance"))
    part = risk.where(cost=risk[0].cost, rule=risk[0].rule)
    assert part.to_pandas(replications=True)["loss"].mean() == pytest.approx(risk[0].risk)
    part = variance.where(time=variance[0].time, estimator=variance[0].estimator)
    assert list(part.to_pandas(replications=True)["variance_estimate"]) == list(
        variance[0].variances
    )


def test_an_old_table_matches_by_label_and_admits_that_it_has_no_parameters():
    old = js.load(FIXTURES / "coverage-1.npz")
    assert (len(old.where(model=js.MM1(0.8))), len(old.where(model=js.MM1(0.5)))) == (2, 0)
    with pytest.warns(js.JaxstopWarning, match="2 of the table's 10 rows"):
        assert (old + study()).to_pandas(parameters=True)["model.phi"].isna().sum() == 2
    with pytest.raises(ValueError, match="stored no parameters"):
        old.where(**{"rule.sections": 10})
    old[0]._row_data.settings["model"] += " [#1]"
    with pytest.raises(ValueError, match="Pass one of these labels"):
        old.where(model=js.MM1(0.8))


@pytest.mark.extended
def test_estimators_of_a_factory_are_found():
    table = js.variance_study(js.AR1(0.5), [inflated(1), inflated(2)], time=10, replications=2)
    assert [row.estimator for row in table.where(estimator=inflated(2))] == [table[1].estimator]
    assert table.to_pandas(parameters=True)["estimator.factor"].tolist() == [1, 2]


def test_a_function_is_no_value_of_a_setting():
    table = js.coverage(js.MM1(0.5), js.Sectioning(), eps=0.1, replications=2)
    with pytest.raises(TypeError, match="with a mask"):
        table.where(eps=lambda eps: eps < 1)
