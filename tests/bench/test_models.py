"""The models' benchmark runs both sides, and notices when they differ."""

import numpy as np
import pytest

from bench.speed.models import __main__ as command
from bench.speed.models.cases import CASES
from bench.speed.models.race import Intervals, agreement, race

pytest.importorskip("numba")
QUICK = ["--model", "garch", "--scale", "0.01", "--repeats", "1"]
PAGE = "above\n<!-- models:start -->\nold\n<!-- models:end -->\nbelow\n"


@pytest.mark.extended
def test_one_model_on_both_sides(tmp_path, capsys):
    page = tmp_path / "page.md"
    page.write_text(PAGE)
    assert command.main([*QUICK, "--docs", str(page)]) == 0
    printed = capsys.readouterr().out
    assert "| garch |" in printed
    assert "geometric mean" in printed
    # The page's prose is wrapped, so only the words are the same.
    assert page.read_text("utf-8").split() == PAGE.replace("old", printed).split()


@pytest.mark.extended
def test_the_wrong_twin_exits_with_1_and_leaves_the_page(tmp_path, monkeypatch):
    monkeypatch.setitem(CASES, "garch", CASES["garch"]._replace(twin="ordinary.chain_10"))
    page = tmp_path / "page.md"
    page.write_text(PAGE)
    assert command.main([*QUICK, "--docs", str(page)]) == 1
    assert page.read_text() == PAGE


@pytest.mark.parametrize("field", Intervals._fields)
@pytest.mark.parametrize(("shift", "ok"), [(0.15, True), (0.2, False), (np.nan, False)])
def test_either_figure_can_disagree(field, shift, ok):
    values = np.tile([-1.0, 1.0], 500)  # Four combined standard errors are 0.179.
    ours = Intervals(values, values)
    assert agreement(ours, ours._replace(**{field: values + shift}))["ok"] == ok


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_every_twin_agrees(name):
    assert race(CASES[name], repeats=1, scale=0.05, baseline=True)["agreement"]["ok"]
