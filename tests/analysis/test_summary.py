import json
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

import jaxstop as js
from bench.coverage import recorded

pytestmark = [
    pytest.mark.filterwarnings("error::jaxstop.JaxstopWarning"),
    pytest.mark.filterwarnings("ignore::FutureWarning"),
]
NOISE = np.random.default_rng(0).normal(size=(4, 1001, 11))
DRAWS = signal.lfilter([1], [1, -0.5], NOISE, axis=1) + np.arange(11)


def quietly(*arguments, **settings):
    with warnings.catch_warnings(action="ignore"):
        return js.summary(*arguments, **settings)


def long_form(**more):
    columns = {"a": DRAWS[..., 0].T.ravel(), "b": DRAWS[..., 1].T.ravel()}
    return (
        {"run": np.tile(list("wxyz"), 1001), "draw": np.repeat(np.arange(1001), 4)} | columns | more
    )


@pytest.mark.parametrize("target", [js.Mean(), js.Quantile(0.8)], ids=repr)
def test_each_row_is_what_analyze_gives(target):
    settings = {"eps": 0.05, "relative": "sd", "target": target, "confidence": 0.9, "warmup": 10}
    table = js.summary(DRAWS, **settings)
    assert table.names == [f"x[{i}]" for i in range(11)]
    assert list(table) == [js.analyze(DRAWS[..., i], **settings) for i in range(11)]
    found, sd = table["x[3]"], DRAWS[:, 10:, 3].std()
    need = found.time * ((found.half_width / (0.05 * sd)) ** 2 - 1)
    assert (found.status, found.remaining) == ("running", np.ceil(need))


def test_arrays_dicts_and_frames():
    expected = list(js.summary(DRAWS[..., :2]))
    nested = js.summary({"a": DRAWS[..., 0].tolist(), "m": {"b": DRAWS[..., 1:2, None]}})
    assert (nested.names, list(nested)) == (["a", "m.b[0, 0]"], expected)
    assert list(nested["m.b"]) == expected[1:]
    frame = pd.DataFrame(long_form(word="text"))
    for table in (js.summary(frame, chain="run"), js.summary(frame.set_index("run"), chain="run")):
        assert (table.names, list(table)) == (["a", "b"], expected)
        assert str(table).endswith(
            "do not hold numbers were left out: word.\n"
            "Columns that look like a clock or an index were left out: draw."
        )
    assert list(js.summary(frame.rename(columns={"run": "chain"}))) == expected
    one = [js.analyze(DRAWS[0, :, i]) for i in range(2)]
    assert list(js.summary(DRAWS[0, :, :2])) == one
    assert list(js.summary(DRAWS[0, :, 0])) == list(js.summary({"a": DRAWS[0, :, 0]})) == one[:1]


def test_a_polars_frame():
    table = js.summary(pytest.importorskip("polars").DataFrame(long_form()), chain="run")
    assert list(table) == list(js.summary(DRAWS[..., :2]))


@pytest.mark.extended
def test_xarray_and_arviz_objects():
    import arviz
    import xarray

    expected = list(js.summary(DRAWS[..., :2]))
    array = xarray.DataArray(
        DRAWS[..., :2].T, dims=["school", "draw", "chain"], coords={"school": ["N", "S"]}, name="t"
    ).assign_coords(chain=range(4), draw=range(1001))
    data = array.to_dataset()
    tree = xarray.DataTree.from_dict({"posterior": data, "prior": data + 1})
    whole = arviz.convert_to_inference_data(data) if hasattr(arviz, "from_pyjags") else tree
    for draws in (array, data, data.stack(sample=["chain", "draw"]), tree, whole):
        table = js.summary(draws)
        assert (table.names, list(table)) == (["t[N]", "t[S]"], expected)


@given(st.integers(4, 300), st.floats(0, 2), st.floats(1, 3), st.booleans())
def test_rhat_is_arvizs(length, shift, stretch, tied):
    import arviz

    x = DRAWS[:, :length, 0] * np.array([[1], [1], [1], [stretch]]) + [[shift], [0], [0], [0]]
    x = np.round(x) if tied else x
    assert quietly({"x": x})[0].rhat == pytest.approx(float(arviz.rhat(x)), rel=1e-12)


def test_one_warning_names_every_fault_and_the_other_rows_stand():
    x = DRAWS.copy()
    x[..., 1], x[2, 5, 2], x[..., 3] = 7, np.nan, NOISE[..., 3].cumsum(1)
    x[0, :, 4] += 1
    x[0, :, 5] = 5 + 2 * (x[0, :, 5] - 5)
    with pytest.warns(js.JaxstopWarning, match="5 of 11 outputs") as caught:
        table = js.summary(x)
    assert len(caught) == 1
    assert all(f"x[{i}]" in str(caught[0].message) for i in range(1, 6))
    statuses = ["converged", "zero_variance", "not_finite", *["chains_disagree"] * 3]
    assert [found.status for found in table[:6]] == statuses
    assert [found.note for found in table[4:6]] == ["the chains disagree"] * 2
    assert list(table[6:]) == list(js.summary(DRAWS[..., 6:]))
    assert not table.converged


@pytest.mark.extended
def test_sound_chains_are_seldom_doubted():
    table = quietly(np.random.default_rng(1).exponential(size=(4, 1000, 500)))
    assert sum(not found.converged for found in table) <= 3
    assert np.mean([abs(found.value - 1) < found.half_width for found in table]) > 0.95 - 0.04


@pytest.mark.extended
def test_trust_comes_from_all_chains():
    noise = np.random.default_rng(0).normal(size=(32, 2200))
    x = signal.lfilter([1], [1, -0.92], noise)[:, 200:]
    found = js.analyze(x)
    assert found.converged
    assert found.effective_sample_size == pytest.approx(64_000 / 24, rel=0.25)


def test_scattered_starts_are_deleted():
    x = DRAWS[..., 0] + np.array([[-40], [40], [-40], [40]]) * 0.95 ** np.arange(1001)
    found = js.analyze(x)
    assert found.converged
    assert 4 * 50 < found.warmup < 4 * 250


def test_unequal_chains_that_differ_are_noticed():
    chains = [DRAWS[0, :, 0], DRAWS[1, :, 0], DRAWS[2, :700, 0], DRAWS[3, :400, 0]]
    assert js.summary({"x": chains}).converged
    assert quietly({"x": [*chains[:3], chains[3] + 1]})[0].note == "the chains disagree"


@pytest.mark.parametrize("draws", [DRAWS[..., 0], {"x": DRAWS[0, :40, :4]}], ids=["array", "dict"])
@pytest.mark.extended
def test_axes_that_look_swapped_are_named(draws):
    with pytest.warns(js.JaxstopWarning, match="was read as"):
        js.summary(draws)


def test_it_exports_and_is_stored(tmp_path):
    table = js.summary({"=a|b": DRAWS[..., 0], "c": DRAWS[..., 1:3]}, eps={"c": 0.5, "c[1]": 0.01})
    assert [found.status for found in table] == ["converged", "converged", "running"]
    assert table.to_csv().splitlines()[1].startswith("'=a|b,4,4004,")
    assert r"=a\|b" in table.to_markdown() and "R-hat" in table.to_latex()
    assert json.loads(table.to_json())[2]["remaining"] == table.to_pandas()["remaining"][2] > 0
    table.save(tmp_path / "table")
    loaded = js.load(tmp_path / "table")
    assert (list(loaded), str(loaded)) == (list(table), str(table))


def test_more_outputs_compile_nothing(compilations):
    js.summary(DRAWS[..., :1])
    compilations.clear()
    js.summary(DRAWS[:, :777], confidence=0.8, target=js.Quantile(0.3))
    assert compilations == []


@pytest.mark.parametrize(
    ("draws", "settings", "message"),
    [
        ([], {}, "at least 2 draws"),
        ({}, {}, "no numeric output"),
        ({"a": ["x", "y"]}, {}, "a must be real numbers"),
        (DRAWS, {"chain": "run"}, "column of a data frame"),
        (pd.DataFrame(long_form()), {"chain": "Run"}, "not a column"),
        (DRAWS, {"eps": {"y": 1}}, "eps names 'y'"),
        (DRAWS, {"eps": [1, 2]}, "2 values for 11"),
        (DRAWS, {"eps": 5, "relative": "sd"}, "eps=0.05"),
    ],
)
def test_bad_input_is_named(draws, settings, message):
    with pytest.raises((TypeError, ValueError), match=message):
        js.summary(draws, **settings)


@pytest.mark.extended
def test_a_weak_slow_part_is_allowed_for_where_arviz_misses_it():
    import arviz

    peer = {"ArviZ": lambda x: np.asarray(arviz.mcse(x[None], method="mean")).item()}
    with warnings.catch_warnings(action="ignore"):
        found, _ = recorded.one_row(0.99, 0.2, 5000, 600, peer)
    assert found["`analyze`"][0] >= 0.94 > 0.85 > found["ArviZ"][0]
