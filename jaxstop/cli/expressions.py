"""Pieces written on the command line as they are in Python. Nothing is evaluated as code."""

import ast
import difflib
from typing import Any

import jaxstop

from ..components.names import Component

# These take functions, which a flag cannot hold.
_NEED_PYTHON = {"Markov", "External", "RobbinsMonro", "KieferWolfowitz", "FunctionOfMeans"}
_WORDS = {"waiting_time", "number_in_system", "empty", "stationary", "bartlett"}
_WORDS |= {"positive", "monotone", "convex"}


def _simplified(name: str) -> str:
    return name.lower().replace("_", "")


def _is_piece(name: str) -> bool:
    return isinstance(found := getattr(jaxstop, name), type) and issubclass(found, Component)


def _piece_named(name: str) -> str | None:
    """Load no public name but the one that matches, since most of them import JAX."""
    matches = (x for x in jaxstop.__all__ if _simplified(x) == _simplified(name))
    return next(filter(_is_piece, matches), None)


def _constructor(name: str) -> Any:
    if found := _piece_named(name):
        if found in _NEED_PYTHON:
            raise ValueError(f"{found} takes a function, so it is for use from Python")
        if found == "Resampled":
            raise ValueError("Resampled takes an array, so it is for use from Python")
        return getattr(jaxstop, found)
    problems = jaxstop.problems
    if name in problems.__all__:
        return getattr(problems, name)
    from scipy import stats

    family = getattr(stats, name, None)
    if isinstance(family, stats.rv_continuous | stats.rv_discrete) or name == "multivariate_normal":
        return family
    names = [*filter(_is_piece, jaxstop.__all__), *problems.__all__]
    by_simple_name = {_simplified(n): n for n in names}
    likeness = {
        known: difflib.SequenceMatcher(None, simple, _simplified(name)).ratio()
        for simple, known in by_simple_name.items()
    }
    # A tie goes to the piece, which comes first.
    best = max(likeness, key=likeness.__getitem__)
    hint = f"did you mean {best}?" if likeness[best] >= 0.6 else "see --help for the names"
    raise ValueError(f"{name!r} is not a built-in piece or a SciPy distribution; {hint}")


def _word_or_value(node: ast.expr) -> Any:
    """A test problem takes no pieces, so `service=erlang` is a word and not SciPy's law."""
    return node.id if isinstance(node, ast.Name) else _value(node)


def _value(node: ast.expr) -> Any:
    call = node if isinstance(node, ast.Call) else None
    head = call.func if call else node
    if not isinstance(head, ast.Name | ast.Attribute):
        try:
            return ast.literal_eval(node)
        except ValueError:
            raise ValueError(f"{ast.unparse(node)} is not a plain number, text or list") from None
    name = head.id if isinstance(head, ast.Name) else head.attr
    # The shell has often eaten the quotes.
    if name in _WORDS and call is None:
        return name
    is_problem = not _piece_named(name) and name in jaxstop.problems.__all__
    read = _word_or_value if is_problem else _value
    arguments = [read(argument) for argument in call.args] if call else []
    keywords = {str(word.arg): read(word.value) for word in call.keywords} if call else {}
    constructor = _constructor(name)
    # IID says which parameters a bare distribution lacks.
    bare = not (arguments or keywords) and hasattr(constructor, "numargs")
    return constructor if bare else constructor(*arguments, **keywords)


def _short(text: str) -> str:
    return text if len(text) <= 400 else f"{text[:250]} ... {text[-100:]}"


def parse(flag: str, text: str) -> Any:
    try:
        return _value(ast.parse(text.strip(), mode="eval").body)
    except (SyntaxError, RecursionError, MemoryError):
        cause = "write it like 'Name(1, option=2)', in quotes."
    except OverflowError:
        cause = "a number is too large."
    # SciPy's constructors meet odd arguments with errors of several kinds.
    except (TypeError, ValueError, ArithmeticError, LookupError, AttributeError) as error:
        cause = str(error).replace(".__init__", "")
    raise ValueError(f"{flag} {_short(repr(text))}: {_short(cause)}")
