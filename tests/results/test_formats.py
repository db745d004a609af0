import shutil
import subprocess

import pytest

import jaxstop as js
from jaxstop.results.export.formats import Sheet, with_error


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (1.34, 18, "1.34 ± 18"),
        (-0.0412, 1.8, "-0.0412 ± 1.8"),
        (1.34, 1e300, "1.34 ± 1e+300"),
        (1234.5, 18000, "1,234 ± 18,000"),
        (1534.4, 18, "1,534 ± 18"),
        (1.01534, 0.028, "1.015 ± 0.028"),
        (0, 0.028, "0.000 ± 0.028"),
        (1.2342e-12, 1.2e-14, "1.234e-12 ± 1.2e-14"),
    ],
)
def test_with_error(value, error, text):
    assert with_error(value, error) == text


@pytest.mark.parametrize(
    ("name", "latex"),
    [
        ("μ", r"$\mu$"),
        ("\xb5s", r"$\mu$s"),
        ("σ²", r"$\sigma$\textsuperscript{2}"),
        ("x₁≤∞", r"x\textsubscript{1}$\leq$$\infty$"),
        ("dure\u0301e", r"dur\'{e}e"),
        ("θ\u0302", r"$\hat{\theta}$"),
        ("待", r"\ifdefined\Umathchar{待}\else{[U+5F85]}\fi{}"),
    ],
)
def test_signs_become_latex(name, latex):
    assert f"\n{latex} \\\\\n" in Sheet([], [name], [], []).latex()


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_pdflatex_accepts_any_text(tmp_path):
    codes = [*range(0x500), *range(0x1D00, 0x2300), *range(0x2300, 0x20000, 97)]
    names = [f"{chr(code)}x{chr(code)}\u0304" for code in codes]
    tables = (
        Sheet([], ["a"], [["".join(names[i : i + 8])]], []).latex() for i in range(0, len(names), 8)
    )
    body = "\n".join(tables)
    (tmp_path / "t.tex").write_text(
        f"\\documentclass{{article}}\\begin{{document}}\n{body}\\end{{document}}", encoding="utf-8"
    )
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "-draftmode", "t.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, timeout=120)
    assert done.returncode == 0, done.stdout[-1000:]
    assert b"Missing character" not in (tmp_path / "t.log").read_bytes()


def test_a_wide_tables_header_is_no_formula():
    rule = js.FixedSample(100, variance=js.BatchMeans(2), name="=1+1")
    text = js.coverage(js.AR1(0.5), rule, eps=1, replications=4).wide().to_csv()
    assert text.splitlines()[0].endswith("'=1+1: coverage,'=1+1: mean_cost")
