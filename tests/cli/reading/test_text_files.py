"""Text as people save it reads the same as clean text, or stops with the cause."""

import pytest

from jaxstop.cli.reading import ReadError

CLEAN = "a,b\n0.5,-1250.25\n2,3\n4.75,0.006\n"
A, B = [0.5, 2, 4.75], [-1250.25, 3, 0.006]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def as_dict(series):
    return {s.column: s.values.tolist() for s in series}


SAME = {
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "doubled cr": CLEAN.replace("\n", "\r\r\n"),
    "no final newline": CLEAN.strip(),
    "dos end of file": CLEAN + "\x1a",
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": EUROPEAN,
    "sep line": "sep=;\n" + EUROPEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "runs of tabs": CLEAN.replace(",", "\t\t").replace("a\t", "a"),
    "tabs and decimal commas": EUROPEAN.replace(";", "\t"),
    "spaces": CLEAN.replace(",", "   ").replace("\n", " \n  "),
    "spaces and decimal commas": EUROPEAN.replace(";", " "),
    "bars": CLEAN.replace(",", " | "),
    "padded": CLEAN.replace(",", " ,\xa0"),
    "quoted": '"a","b"\n"0.5","-1,250.25"\n"2","3"\n"4.75","0.006"\n',
    "quoted decimal commas": 'a,b\n"0,5","-1250,25"\n2,3\n"4,75","0,006"\n',
    "comments": "# it's \"x, y\n@ z\n" + CLEAN.replace("2,3", "% in\n2,3") + "  # end\n",
    "titles": "Queue model\nRun 3, seed 42\n\n" + CLEAN,
    "padded title": "Queue model,\n,\n" + CLEAN,
    "settings": "seed,42\nrate,0.8\n" + CLEAN,
    "units": CLEAN.replace("b\n", "b\n[s],[m]\n"),
    "blank rows": "\n" + CLEAN.replace("\n", "\n\n,\n \n"),
    "trailing delimiters": CLEAN.replace("\n", ",,\n"),
    "trailing delimiters below the header": CLEAN.replace("\n", ",\n").replace("b,", "b"),
    "unicode minus": CLEAN.replace("-", "\u2212"),
    "full-width digits": CLEAN.replace("0.5", "\uff10\uff0e\uff15"),
    "fortran": CLEAN.replace("0.006", "0.6D-02"),
    "thousands point": EUROPEAN.replace("1250", "1.250"),
    "thousands space": EUROPEAN.replace("1250", "1\u202f250"),
    "thousands apostrophe": CLEAN.replace("1250", "1'250"),
    "pandas index": ",a,b\n0,0.5,-1250.25\n1,2,3\n2,4.75,0.006\n",
    "r row names": '"a" "b"\n"1" 0.5 -1250.25\n"2" 2 3\n"3" 4.75 0.006\n',
    "text column": 'a,note,b\n0.5,"x, ""y""",-1250.25\n2,"two\nlines",3\n4.75,5" pipe,0.006\n',
    "commented header": "# " + CLEAN,
}


@pytest.mark.parametrize("form", SAME)
def test_reads_as_clean_text(read, form):
    assert as_dict(read(SAME[form])) == {"a": A, "b": B}
    assert as_dict(read(SAME[form], columns=["b"])) == {"b": B}


@pytest.mark.parametrize("bom", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_unicode_encodings(read, encoding, bom):
    text = bom + CLEAN.replace("a", "待ち")
    assert as_dict(read(text.encode(encoding))) == {"待ち": A, "b": B}


def test_code_pages(read):
    (series,) = read(CLEAN.replace("a", "durée").encode("cp1252"), columns=["DURÉE"])
    assert "--encoding" in series.notes[0]
    russian = CLEAN.replace("a", "время").encode("cp1251")
    assert read(russian)[0].values.tolist() == A
    assert read(russian, encoding="cp1251")[0].column == "время"
    with pytest.raises(ReadError, match="not valid utf-8"):
        read(russian, encoding="utf-8")


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("1\n2\n3", {}, {"1": [1, 2, 3]}),
        ("7.5", {}, {"1": [7.5]}),
        ("wait time\n0.5\n2\n", {}, {"wait time": [0.5, 2]}),
        ("wait time\n1,5\n2,25\n", {}, {"wait time": [1.5, 2.25]}),
        ("1,5\n2,05\n", {}, {"1": [1.5, 2.05]}),
        ("1,5\n2\n3,5\n", {}, {"1": [1.5, 2, 3.5]}),
        ("1,5\n2,25\n", {"decimal": ","}, {"1": [1.5, 2.25]}),
        ("1,5\n2,25\n", {"delimiter": ","}, {"1": [1, 2], "2": [5, 25]}),
        ("a,b\n1,5\n2,05\n", {}, {"a": [1, 2], "b": [5, 5]}),
        ("1,100.5\n2,200.5\n", {}, {"1": [1, 2], "2": [100.5, 200.5]}),
        ("1 100\n2 200\n", {}, {"1": [1, 2], "2": [100, 200]}),
        ("x\n1,234.5\n12.5\n", {}, {"x": [1234.5, 12.5]}),
        ("x\n1 234,5\n12,5\n7\n", {}, {"x": [1234.5, 12.5, 7]}),
        ("a;b\n1.234;0,5\n", {}, {"a": [1234], "b": [0.5]}),
        ("a;b\n1.234;5\n", {"decimal": "."}, {"a": [1.234], "b": [5]}),
        ("# t x\n0 1.5\n1 2.5\n", {"columns": ["x"]}, {"x": [1.5, 2.5]}),
        ("% busy,n\n0.5,1\n", {"columns": ["% busy"]}, {"% busy": [0.5]}),
        (",0\n0,1.5\n1,2.5\n", {}, {"0": [1.5, 2.5]}),
        ("t,1,2\n0,1.5,3\n1,2.5,4\n", {"columns": ["2"]}, {"2": [3, 4]}),
        ("wait time  jobs\n0.5  1\n", {}, {"wait time": [0.5], "jobs": [1]}),
        ("Run 3 of 10\n0.5 1\n2.5 2\n", {}, {"1": [0.5, 2.5], "2": [1, 2]}),
        ("seed,42\n\nname,x\np,1\nq,2\nr,3\n", {}, {"x": [1, 2, 3]}),
        ("late\nTrue\nFALSE\n", {}, {"late": [1, 0]}),
        ("a,b\n1,NaN\n2,oops\n3,\n", {"columns": ["a"]}, {"a": [1, 2, 3]}),
        ("a,A\n1,2\n", {"columns": [" A ", "1"]}, {"A": [2], "a": [1]}),
        ("a,a\n1,2\n", {}, {"a (column 1)": [1], "a (column 2)": [2]}),
    ],
)
def test_layouts(read, text, options, expected):
    assert as_dict(read(text, **options)) == expected


@pytest.mark.parametrize("cell", ["oops", "", "NaN", "-inf", "1e999", "#N/A", "1_0", "1.2.3", "5%"])
@pytest.mark.parametrize("row", [0, 2, 4])
@pytest.mark.parametrize("column", [0, 1])
def test_bad_cell_is_named(read, cell, row, column):
    rows = [["1.5", "2.5"] for _ in range(5)]
    rows[row][column] = cell
    with pytest.raises(ReadError, match=f"output.csv: line {row + 3}, column {column + 1} "):
        read("# note\na,b\n" + "\n".join(map(",".join, rows)))


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("1,5\n2,25\n", {}, "line 1: '1,5'.*--decimal ,.*--delimiter ,"),
        ("a;b\n1.234;5\n", {}, "line 2.*'1.234'.*--decimal"),
        ('a,b\n"1,234",5\n', {}, "line 2.*'1,234'.*--decimal"),
        ("x\n1 234\n2 345\n", {}, "line 2: '1 234'.*--delimiter"),
        ("a;b\n0,5;1\n0,7;1\n0.25;1\n", {}, "line 4.*'0.25'.*--decimal"),
        ("NaN\n1\n2\n", {}, "line 1, column 1"),
        ("1.5x\n1\n2\n", {}, "line 1, column 1"),
        ("x\nabout 1.5\n1\n2\n", {}, "line 2, column 1"),
        ("p,oops\nq,1\np,2\nq,3\n", {}, "line 1, column 2"),
        ("oops,1.5\n1,2.5\n2,3.5\n", {}, "line 1, column 1"),
        ("x\noops\n1\n2\n", {"columns": ["x"]}, "line 2, column 1"),
        ('x\n1\n""\n2\n', {}, "line 3.*empty"),
        ("a,b\n1\n2,3\n4,5\n", {}, "line 2, column 2"),
        ("a,b\n1,2\n3,4,5\n6,7\n8,9\n", {}, "Line 3 has 3 cells"),
        ("a b\n1 2\n3\n6 7\n8 9\n", {"columns": ["a"]}, "Line 3 has 1 cell"),
        ("a,b\n1,5,2,5\n3,5,4,5\n", {}, "Line 1 names 2 columns"),
        ('a,b\n1,"x\n2,y\n3,z\n', {}, "line 2: A quoted cell"),
        (CLEAN + CLEAN, {}, "line 5.*header is repeated"),
        (CLEAN, {"columns": ["c"]}, "its columns: 1 'a', 2 'b'"),
        (CLEAN, {"columns": ["0"]}, "not a column"),
        ("1.5\n", {"columns": ["c"]}, "no header"),
        ("a,a\n1,2\n", {"columns": ["a"]}, "columns 1, 2"),
        (CLEAN, {"delimiter": "ab"}, "--delimiter"),
        (CLEAN, {"decimal": ";"}, "--decimal"),
        (CLEAN, {"encoding": "klingon"}, "--encoding"),
        ("", {}, "empty"),
        ("# nothing\n\n", {}, "no data"),
        ("a,b\n", {}, "no numbers"),
        ("[1, 2, 3]", {}, "JSON"),
        ("t,x\n0,1\n2,1\n\n1,1\n", {"time": "t"}, r"line 5: The time goes back.*\(line 3\)"),
        ("t,x\n0,1\n", {"time": "t"}, "No time passes"),
        ("t,x\n9:00,1\n9:05,1\n", {"time": "t"}, "line 2.*not a time stamp"),
        ("g,x\np,1\n,2\n", {"by": ["g"]}, "line 3.*belongs to no group"),
    ],
)
def test_errors(read, text, options, message):
    with pytest.raises(ReadError, match=message):
        read(text, **options)


@pytest.mark.parametrize(
    ("text", "note"),
    [
        (
            "Queue model\n" + CLEAN,
            "Line 1 is skipped, because it looks like a title: 'Queue model'",
        ),
        ("x\noops\n1\n2\n", "Line 2 is read as the header"),
        ("g,x\np,1\nq,2\n", "Column 'g' is skipped, because it holds text"),
        (",x\n0,1\n1,2\n", "Column 1 is skipped, because it holds the labels of the rows"),
        ("g,x\np,1\n#2,2\nq,3\n", "line 3: The line is skipped as a comment"),
        ("g,x\np,1\nq,2\nTotal,3\n", "The last row is left out"),
        ("a;b\n0,5;1\n1.234;1\n", "thousands separator"),
        ("0\n0.5\n1.5\n", "pandas"),
    ],
)
def test_notes(read, text, note):
    assert note in "\n".join(read(text)[0].notes)


def test_clean_text_has_no_notes(read):
    assert read("# comment\n\n" + CLEAN)[0].notes == ()


def test_time_within_groups(read):
    text = "g,h,t,x\nq,1,0,5\np,1,10,6\nq,1,2,7\np,1,11,8\nq,1,2,9\nq,1,5,0\n"
    q, p = read(text, time="t", by=["g", "h"])
    assert (q.group, q.values.tolist(), q.durations.tolist()) == ("q, 1", [5, 7, 9], [2, 0, 3])
    assert (p.group, p.values.tolist(), p.durations.tolist()) == ("p, 1", [6], [1])
    assert "left out" in q.notes[-1]


def test_labels_that_look_alike_are_one_group(read):
    (series,) = read("g,x\nS\xe3o P,1\nSa\u0303o\xa0P,2\n", by=["g"])
    assert series.values.tolist() == [1, 2]


def test_dates_as_time(read):
    (series,) = read("t,x\n2030-01-31 23:59:00,1\n2030-02-01T00:00:30,2\n", time="t")
    assert series.durations.tolist() == [90]
