""".npy, gzip, standard input, and files that are refused."""

import gzip
import io
import pickle
import sys

import numpy as np
import pytest

from jaxstop.cli.reading import ReadError, read_series, source


def npy(array):
    buffer = io.BytesIO()
    np.save(buffer, array)
    return buffer.getvalue()


@pytest.mark.parametrize("dtype", ["?", "u1", ">i4", "i8", "f2", "f4", ">f8", "g"])
def test_real_dtypes(read, dtype):
    (series,) = read(npy(np.array([1, 0, 1], dtype=dtype)))
    assert series.values.dtype == np.float64
    assert series.values.tolist() == [1, 0, 1]


@pytest.mark.parametrize("order", "CF")
def test_two_dimensions(read, order):
    array = np.array([[9, 0, 5], [3, 0, 6], [9, 2, 7], [3, 1, np.pi]], order=order)
    found = read(npy(array), by=["1"], time="2")
    assert [(s.column, s.group, s.values.tolist(), s.durations.tolist()) for s in found] == [
        ("3", "9", [5], [2]),
        ("3", "3", [6], [1]),
    ]


def test_structured(read):
    rows = [("q", 2**60, (1, 2)), ("q", 2**60 + 1, (3, 4))]
    content = npy(np.array(rows, dtype=[("g", "S1"), ("t", "u8"), ("x", "f4", 2)]))
    first, second = read(content, time="T")
    assert (first.column, second.column, first.durations.tolist()) == ("x[0]", "x[1]", [1])
    assert "'g'" in first.notes[0]
    assert read(content, by=["g"])[0].group == "q"


def test_bad_value_matters_only_where_chosen(read):
    content = npy(np.array([[1, 2], [3, np.nan]]))
    assert read(content, columns=["1"])[0].values.tolist() == [1, 3]
    with pytest.raises(ReadError, match="row 2, column 2: nan"):
        read(content)


REFUSED = {
    "Pickles are never loaded": npy(np.array([1, "a"], dtype=object)),
    "a pickle": pickle.dumps([1.0]),
    "truncated: it has 72 of 80": npy(np.ones(10))[:-8],
    "header is truncated": npy(np.ones(10))[:30],
    "header is truncated or damaged": b"\x93NUMPY\x02\x00" + b"\xff" * 40,
    "not Unicode": npy(np.array([(1, "a")], "f8,<U1"))[:-1] + b"\x7f",
    "several arrays": npy(np.ones(2)) * 2,
    "shape": npy(np.ones((2, 2, 2))),
    "empty": npy(np.ones(0)),
    "not real numbers": npy(np.ones(2, dtype=complex)),
    "spreadsheet": b"PK\x03\x04" + bytes(30),
    "binary": np.arange(100.0).tobytes(),
    "gzip file is truncated": gzip.compress(b"1\n2\n" * 100)[:-9],
}


@pytest.mark.parametrize("message", REFUSED)
def test_refused(read, message):
    with pytest.raises(ReadError, match=message):
        read(REFUSED[message])


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("content", [b"x\n1\n2\n", npy(np.array([1, 2]))], ids=["text", "npy"])
def test_standard_input_and_gzip(read, monkeypatch, pack, content):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(pack(content))))
    assert read_series("-")[0].values.tolist() == [1, 2]
    assert read(pack(content))[0].values.tolist() == [1, 2]


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_size_limit(read, monkeypatch, pack):
    monkeypatch.setattr(source, "MAX_BYTES", 100)
    with pytest.raises(ReadError, match="limit"):
        read(pack(b"1\n" * 100))


def test_missing_file_and_folder(tmp_path):
    for path in (tmp_path / "absent.csv", tmp_path):
        with pytest.raises(ReadError, match=path.name):
            read_series(path)
