"""Run the transcripts in this folder, which show every message as users see it.

A transcript is written like a doctest. Under each statement stands what it printed, warned of or
raised. An `assert` after a message follows the message's advice, and checks the answer. Numbers are
not compared, since their last digits depend on the processor, and `...` stands for any text.

    python tests/messages/transcripts.py FILE...    Write what is printed now into these files.
    python tests/messages/transcripts.py            List the messages that no transcript shows.
"""

import ast
import contextlib
import doctest
import io
import os
import re
import shlex
import sys
import tempfile
import textwrap
import warnings
from pathlib import Path

import numpy as np
import pytest

import jaxstop as js
from jaxstop.cli import main

ROOT = Path(__file__).parents[2]
FILES = sorted(Path(__file__).parent.glob("*.txt"))
SOURCES = sorted([*ROOT.glob("jaxstop/**/*.py"), *ROOT.glob("kernels/**/*.py")])
# Shorter strings are mostly names, headings and the joints between a message's variables.
FEWEST_WORDS = 5
# These mean that the transcript itself is wrong, so they are never taken for a message.
MISTAKES = (AssertionError, NameError, SyntaxError)


def command(line):
    """Run the command `jaxstop` with these arguments."""
    with contextlib.suppress(SystemExit):
        main(shlex.split(line))


@contextlib.contextmanager
def silently():
    """Hide warnings and printed text, where a transcript only prepares a case."""
    with warnings.catch_warnings(), contextlib.redirect_stdout(io.StringIO()):
        warnings.simplefilter("ignore")
        yield


def _printed_by(source, namespace):
    def show(message, category, *details):
        if issubclass(category, js.JaxstopWarning):
            print(f"JaxstopWarning: {message}")

    out = io.StringIO()
    with (
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(out),
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("always")
        warnings.showwarning = show
        try:
            exec(compile(source, "<transcript>", "single", dont_inherit=True), namespace)
        except MISTAKES:
            raise
        except (Exception, KeyboardInterrupt) as error:
            if source.startswith("assert"):
                raise
            print(f"{type(error).__name__}: {error}", *getattr(error, "__notes__", ()), sep="\n")
    return out.getvalue().replace(os.getcwd(), ".")


def _plain(text):
    return " ".join(re.sub(r"-?\d[\d,]*(\.\d+)?(e[-+]?\d+)?|--+", "#", text).split())


def agree(shown, printed):
    return doctest.OutputChecker().check_output(_plain(shown), _plain(printed), doctest.ELLIPSIS)


def run(path):
    """Yield each statement of a transcript, with what it prints, in an empty working folder."""
    examples = doctest.DocTestParser().get_examples(path.read_text("utf-8"))
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        pytest.MonkeyPatch.context() as monkeypatch,
    ):
        namespace = {"__name__": "transcript", "js": js, "np": np, "Path": Path}
        namespace |= {"command": command, "silently": silently, "monkeypatch": monkeypatch}
        for example in examples:
            try:
                yield example, _printed_by(example.source, namespace)
            except Exception as error:
                error.add_note(f"{path.name}, line {example.lineno + 1}: {example.source}")
                raise


def rewrite(path):
    lines = path.read_text("utf-8").splitlines()
    for example, printed in reversed(list(run(path))):
        if not agree(example.want, printed):
            first = example.lineno + example.source.count("\n")
            wrapped = [
                part
                for line in printed.splitlines()
                for part in textwrap.wrap(line, 100, break_long_words=False, break_on_hyphens=False)
            ]
            lines[first : first + example.want.count("\n")] = wrapped
    path.write_text("\n".join(lines) + "\n", "utf-8")


def phrases_of(source):
    """Yield the line and the words of each string in a module that is written for users."""
    tree = ast.parse(source.read_text("utf-8"))
    # Docstrings are no messages, and nor are lists of words that are written as "a b c".split().
    others = {
        id(node.value)
        for node in ast.walk(tree)
        if isinstance(node, ast.Expr) or (isinstance(node, ast.Attribute) and node.attr == "split")
    }
    for node in ast.walk(tree):
        is_text = isinstance(node, ast.Constant) and isinstance(node.value, str)
        if is_text and id(node) not in others:
            for phrase in re.split(r"\{\w*\}|%\(\w+\)s", node.value.replace("%%", "%")):
                if len(re.findall(r"(?<!\S)[A-Za-z]+[.,:;]?(?!\S)", phrase)) >= FEWEST_WORDS:
                    yield node.lineno, phrase


def never_shown():
    """Return the place and the words of each message that stands in no transcript."""

    def letters(text):
        return re.sub(r"[^a-z]", "", text.lower())

    parser = doctest.DocTestParser()
    examples = (x for path in FILES for x in parser.get_examples(path.read_text("utf-8")))
    shown = letters("".join(example.want for example in examples))
    return [
        f"{source.relative_to(ROOT)}:{line}: {phrase}"
        for source in SOURCES
        for line, phrase in phrases_of(source)
        if letters(phrase) not in shown
    ]


if __name__ == "__main__":
    os.environ.setdefault("MPLBACKEND", "agg")
    for name in sys.argv[1:]:
        rewrite(Path(name).resolve())
    if not sys.argv[1:]:
        print(*never_shown(), sep="\n")
