"""Every code block of the manual, every example and every docstring's example runs."""

import doctest
import importlib
import inspect
import pkgutil
import re
import runpy
import shlex
from pathlib import Path

import pytest

import jaxstop as js
from jaxstop.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
PAPER = ROOT / "examples" / "skewness_paper.py"
EXAMPLES = sorted({*(ROOT / "examples").glob("*.py")} - {PAPER})
BLOCK = re.compile(r"(<!-- not run -->\n)?```(\w*)\n(.*?)```", re.DOTALL)


@pytest.mark.extended
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_blocks_run(page, tmp_path, monkeypatch, capsys):
    """A `text` block shows what the block before it printed. `.ci/run` runs the `bash` blocks."""
    monkeypatch.chdir(tmp_path)
    namespace, printed = {"__name__": "manual"}, ""
    for skipped, language, code in BLOCK.findall(page.read_text()):
        if language == "python":
            compiled = compile(code, page.name, "exec")
            if not skipped:
                exec(compiled, namespace)
        elif language == "sh":
            for line in code.replace("\\\n", "").splitlines():
                command, *arguments = shlex.split(line)
                assert (command, main(arguments)) == ("jaxstop", 0)
        elif language == "text":
            assert skipped or code in printed
        else:
            assert (page.name, language) in [("README.md", "bash"), ("README.md", "bat")]
        printed = capsys.readouterr().out if language != "text" else printed


@pytest.mark.extended
@pytest.mark.parametrize("script", EXAMPLES, ids=lambda p: p.name)
def test_examples_run(script, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(script), run_name="__main__")
    printed = capsys.readouterr().out
    assert "±" in printed
    assert "NOT CONVERGED" not in printed


@pytest.mark.extended
def test_the_small_paper_is_the_one_that_the_manual_shows(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(PAPER), run_name="__main__")
    shown = {"python": PAPER.read_text(), "text": capsys.readouterr().out}
    blocks = BLOCK.findall((ROOT / "docs" / "a-small-paper.md").read_text())
    assert blocks and [code for _, kind, code in blocks if code not in shown[kind]] == []
    assert len(shown["python"].splitlines()) < 80
    assert "Weibull" in (tmp_path / "comparison.tex").read_text()
    assert sorted(path.name for path in tmp_path.glob("*.png")) == ["cost.png", "stopping.png"]


@pytest.mark.extended
def test_docstring_examples():
    seen = set()

    def first_sight(value):
        ours = str(getattr(value, "__module__", "")).startswith("jaxstop") and id(value) not in seen
        seen.add(id(value))
        return ours and (inspect.isclass(value) or inspect.isfunction(value))

    names = [
        m.name for m in pkgutil.walk_packages(js.__path__, "jaxstop.") if "__main__" not in m.name
    ]
    runner, results = doctest.DocTestRunner(), []
    for module in map(importlib.import_module, names):
        # Public classes say that they are of `jaxstop`, so a search by module would pass them over.
        for name, value in vars(module).items():
            if callable(value) and first_sight(value):
                tests = doctest.DocTestFinder().find(value, name, False, vars(js) | vars(module))
                results += map(runner.run, tests)
    assert sum(result.attempted for result in results) > 250
    assert not sum(result.failed for result in results)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text())
    assert [link for link in links if not (page.parent / link).exists()] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_prose_is_wrapped_at_100_columns(page):
    """Code, tables, formulas, pictures and HTML cannot be wrapped."""
    lines = BLOCK.sub("", page.read_text()).splitlines()
    prose = [line for line in lines if not line.lstrip().startswith(("|", "$$", "![", "<"))]
    assert [line for line in prose if len(line) > 100] == []


def test_the_reference_names_everything_public():
    listed = re.findall(
        r"^::: jaxstop\.(\w+)$", (ROOT / "docs" / "api.md").read_text(), re.MULTILINE
    )
    assert sorted(listed) == sorted({*js.__all__, "typing"} - {"STATUSES"})
    statuses = (ROOT / "docs" / "statuses-and-limits.md").read_text()
    assert [name for name in js.STATUSES if f'`"{name}"`' not in statuses] == []


@pytest.mark.parametrize("page", [p for p in PAGES[2:] if p.stem != "index"], ids=lambda p: p.name)
def test_a_page_is_named_as_it_is_titled(page):
    assert page.read_text().partition("\n")[0].lower() == f"# {page.stem.replace('-', ' ')}"
