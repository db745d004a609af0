"""What PLUMED and Stan declare in comments."""

import pytest

from jaxstop.cli.reading import ReadError

COLVAR = "#! FIELDS time a b\n#! SET min_a -pi\n 0.0 1.5 7\n 0.5 0.5 9\n 1.0 2.5 8\n"


def test_fields_name_the_columns(read):
    assert {s.column: s.values.tolist() for s in read(COLVAR)} == {
        "a": [1.5, 0.5, 2.5],
        "b": [7, 9, 8],
    }
    assert read(COLVAR, columns=["b"], time="time")[0].durations.tolist() == [0.5] * 3


def test_fields_that_repeat_change_or_do_not_fit(read):
    assert len(read(COLVAR * 2, columns=["a"])[0].values) == 6
    with pytest.raises(ReadError, match="line 6: The columns change to 'time b a'"):
        read(COLVAR + COLVAR.replace("a b", "b a"))
    assert "names 2 columns" in read(COLVAR.replace("a b", "a"))[0].notes[0]


def stan(settings, warmup, draws=4, marker="# Adaptation terminated\n"):
    head = "".join(f"#   {setting}\n" for setting in settings.split(";"))
    return f"{head}lp__,theta\n" + "-9.5,99\n" * warmup + marker + "-7.5,1\n" * draws


@pytest.mark.parametrize("marker", ["# Adaptation terminated\n", ""])
@pytest.mark.parametrize(
    ("settings", "warmup"),
    [
        ("num_warmup = 1000 (Default);save_warmup = 1;thin = 1 (Default)", 1000),
        ("num_warmup = 10;save_warmup = true;thin = 3", 4),
        ("num_warmup = 4000;save_warmup = true;thin = 2", 2000),
        ("warmup=20;save_warmup=1;thin=1", 20),
        ("num_warmup = 2;save_warmup = false (Default)", 0),
        ("num_warmup = 2;save_warmup = 1;algorithm = fixed_param", 0),
    ],
)
def test_saved_warmup_is_left_out(read, settings, warmup, marker):
    (series,) = read(stan(settings, warmup, marker=marker), columns=["theta"])
    assert series.values.tolist() == [1] * 4
    assert (f"first {warmup:,} rows" in "".join(series.notes)) == bool(warmup)


def test_warmup_that_is_gone_unfinished_or_a_group(read):
    settings = "num_warmup = 3;save_warmup = 1"
    assert len(read(stan(settings, 0))[0].values) == 4
    assert [s.group for s in read(stan(settings, 3), by=["lp__"])] == ["-7.5"]
    with pytest.raises(ReadError, match="Every row is one of Stan's warm-up draws"):
        read(stan(settings, 2, 0, ""))
