"""What a fingerprint sees, and what it passes over."""

import functools
import importlib
import linecache
import sys

import numba
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from jaxstop.user_code.fingerprint import differences, fingerprint, is_unchanged


def of(text, **names):
    space = {"__name__": "__main__"} | names
    exec(text, space)
    return fingerprint(space["model"])


HOLDERS = {
    "number": lambda x: x,
    "nested": lambda x: {"a": [(1, x)]},
    "long list": lambda x: [0] * 500 + [x],
    "array": lambda x: np.append(np.zeros(10_000), x),
    "index": lambda x: pd.Series([1.0], [x]),
    "mask": lambda x: np.ma.masked_equal(np.arange(100), x),
    "law": lambda x: stats.gamma(2, scale=1 + x),
    "closure": lambda x: lambda: x,
    "class": lambda x: type("Settings", (), {"level": x}),
}


@pytest.mark.parametrize("holder", HOLDERS)
@given(st.integers(0, 99), st.integers(0, 99))
def test_it_changes_just_when_a_captured_value_does(holder, a, b):
    one, other = (of("model = lambda seed: HELD", HELD=HOLDERS[holder](x)) for x in (a, b))
    assert bool(differences(one, other)) == (not is_unchanged(one, other)) == (a != b)


def of_file(path, text):
    path.write_text(text)
    linecache.clearcache()
    return of(compile(text, str(path), "exec"))


MODEL = """
def model(seed):
    x = seed % 50
    if x > 20 and x != 30:
        return max(x, 2.5, *(1, 3))
    return "a"
"""
LAID_OUT = """# A comment.

def model(
    seed,
):  # another
    x = (seed
         % 0x32)

    if (
        x > 20
        and x != 30
    ):
        return max(x, 2.50,
                   *(1,
                     3))
    return 'a'
"""


def test_comments_and_layout_are_no_change(tmp_path):
    then = of_file(tmp_path / "model.py", MODEL)
    assert is_unchanged(of_file(tmp_path / "moved.py", LAID_OUT), then)
    assert is_unchanged(
        of_file(tmp_path / "model.py", MODEL.replace(":", ": # x\n    'Doc'", 1)), then
    )
    # As in a worker, or at a prompt, where there is no source.
    assert is_unchanged(of("# A comment.\n" + MODEL.replace("\n", "  # more\n\n")), then)


@pytest.mark.parametrize("has_source", [False, True])
@pytest.mark.parametrize(
    "edit", ["20>10", "20>300", "2.5>2.6", "max>min", '"a">"b"', "and>or", "%>//", "1, 3>3, 1"]
)
def test_any_other_edit_is_a_change(edit, has_source, tmp_path):
    read = functools.partial(of_file, tmp_path / "model.py") if has_source else of
    then, now = read(MODEL), read(MODEL.replace(*edit.split(">")))
    assert differences(now, then) == ["the code of model"] and not is_unchanged(now, then)


def test_source_that_was_edited_after_it_was_run_is_not_believed(tmp_path):
    path, space, edited = tmp_path / "model.py", {}, MODEL.replace("20", "10")
    exec(compile(MODEL, str(path), "exec"), space)
    now = of_file(path, edited)
    assert differences(fingerprint(space["model"]), now) == ["the code of model"]


def test_lambdas_on_one_line_are_told_apart(tmp_path):
    text = "model = [lambda s: s > 10, lambda s: s > 20][{}]"
    assert differences(*(of_file(tmp_path / "model.py", text.format(i)) for i in (0, 1)))


def test_a_global_with_an_attributes_name_is_no_part_of_it(tmp_path):
    text = "real = {}\ndef model(seed): return seed.real"
    assert is_unchanged(*(of_file(tmp_path / "model.py", text.format(i)) for i in (0, 1)))


def test_it_reads_a_file_in_a_folder_and_keeps_no_text(tmp_path):
    def now():
        return of("model = lambda seed: (FOLDER / 'rates.txt', KEY)", FOLDER=tmp_path, KEY="secret")

    (tmp_path / "rates.txt").write_text("1")
    before = now()
    (tmp_path / "rates.txt").write_text("2")
    assert differences(before, now()) == ["the file rates.txt"]
    assert "secret" not in str(before)


@pytest.mark.parametrize("path", ["f'{FOLDER}/rates.txt'", "f'{FOLDER}/{STEM}.txt'"])
def test_it_finds_a_path_that_is_put_together(path, tmp_path):
    (tmp_path / "rates.txt").touch()
    found = of(f"model = lambda seed: {path}", FOLDER=str(tmp_path), STEM="rates")
    assert "the file rates.txt" in found


@pytest.mark.parametrize(
    "reading",
    [
        "from .conf import P; return P",
        "import shop.conf; return shop.conf.P",
        "return __import__('importlib').import_module('shop.conf').P",
    ],
)
def test_it_follows_an_import_inside_a_function(reading, tmp_path, monkeypatch):
    (tmp_path / "shop").mkdir()
    (tmp_path / "shop" / "conf.py").write_text("P = 0.05")
    (tmp_path / "shop" / "run.py").write_text(f"def model(seed): {reading}")
    monkeypatch.syspath_prepend(tmp_path)
    try:
        (model := importlib.import_module("shop.run").model)(0)
        assert fingerprint(model)["shop.conf.P"] == "0.05"
    finally:
        for name in ("shop", "shop.conf", "shop.run"):
            sys.modules.pop(name, None)


def test_a_compilers_records_are_no_part_of_it():
    inner = numba.njit(lambda x: x + 1)
    before = of("model = lambda seed: inner(seed)", inner=inner)
    inner(1)
    assert of("model = lambda seed: inner(seed)", inner=inner) == before
