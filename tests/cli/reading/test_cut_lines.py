"""A last line that is cut short is left out with a note. A whole one with no line end stays."""

import numpy as np
import pytest

from jaxstop.cli.reading import records


def energies(count):
    values = np.random.default_rng(0).normal(-1500.07, 0.05, count)
    return "step,energy\n" + "".join(f"{i},{x:.6g}\n" for i, x in enumerate(values))


@pytest.mark.parametrize("count", [12, 998, 999, 1000, 3000])
@pytest.mark.parametrize("last", ["3000,-15", "3000,-", "3000,", "30"])
def test_a_cut_line_is_left_out(read, count, last):
    (whole,) = read(energies(count))
    (cut,) = read(energies(count) + last)
    np.testing.assert_array_equal(cut.values, whole.values)
    assert f"Line {count + 2} has no line break at its end and looks cut short" in cut.notes[-1]


def test_the_rows_above_may_be_in_earlier_blocks(read, monkeypatch):
    monkeypatch.setattr(records, "BLOCK_CHARS", 1)
    assert len(read(energies(1200) + "3000,-15")[0].values) == 1200


@pytest.mark.parametrize(
    ("row", "last", "options"),
    [
        ("1.2345e-05", "1.23", {}),
        ("1.2345e-15", "1.2345e-1", {}),
        ("1.2345e+05", "1.2345e", {}),
        ("1;15,25", "1;15,2", {}),
        ("15.25 3.5 a", "15.25 3", {}),
        ("15.25,3.5", "1", {"columns": ["1"]}),
        ("15.25,queue", "15.25,que", {"by": ["2"]}),
    ],
)
def test_other_cuts(read, row, last, options):
    series = read(f"{row}\n" * 100 + last, **options)[-1]
    assert (len(series.values), "cut short" in "".join(series.notes)) == (100, True)


@pytest.mark.parametrize("last", ["3000,-15\n", "3000,-15 ", "3000,-1500.07", "3000,-1e9"])
def test_a_line_that_ends_or_blows_up_counts(read, last):
    (series,) = read(energies(3000) + last)
    assert series.values[-1] == float(last.split(",")[1])
    assert "cut short" not in "".join(series.notes)


LAWS = [
    lambda rng, n: rng.normal(size=n),
    lambda rng, n: rng.normal(-1500, 0.05, n),
    lambda rng, n: rng.lognormal(0, 3, n),
    lambda rng, n: rng.poisson(16, n),
    lambda rng, n: rng.exponential(size=n) * (rng.random(n) < 0.97),
    lambda rng, n: 12 + rng.normal(size=n).cumsum() / 3,
]
FORMATS = [repr, "{:g}".format, "{:.3f}".format, "{:.6e}".format, lambda x: str(round(x, 2))]


@pytest.mark.extended
@pytest.mark.parametrize("repeats", [3, pytest.param(100, marks=pytest.mark.slow)])
def test_whole_files_seldom_get_the_note(read, repeats):
    rng = np.random.default_rng(0)
    noted = [
        bool(read("x\n" + "\n".join(map(form, law(rng, n).tolist())))[0].notes)
        for law in LAWS
        for form in FORMATS
        for n in (6, 12, 30, 61, 100, 300) * repeats
    ]
    print(f"{sum(noted)} false notes in {len(noted)} files")
    assert np.mean(noted) <= 0.01
