"""Two forms of a function's code that ignore comments and layout: its source and its bytecode.

Opcodes are never interpreted, because they change with each release of Python. This module is
pickled by value and sent to workers, so it must import nothing from jaxstop.
"""

import ast
import contextlib
import linecache
import types
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

_DEFINITIONS = (ast.FunctionDef, ast.AsyncFunctionDef, ast.ClassDef, ast.Lambda)
_FUTURE_ANNOTATIONS = 0x1000000
_MOST_FILES = 64


class Source(NamedTuple):
    """A function's source without comments or layout, and which variables it reads or assigns."""

    # The source as `ast.unparse` writes it, without comments or docstrings.
    text: str
    # The names of all the variables that the function reads or assigns.
    variables: frozenset[str]
    # The function declares a global, or sets an attribute or item of a variable from outside. It
    # may still restore the old value before it returns.
    assigns_outside: bool


def codes_in(code: types.CodeType) -> Iterator[types.CodeType]:
    """Yield a code object, and those of all the functions and classes that are nested in it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from codes_in(constant)


def opaque(constant: Any) -> str:
    """Return compiled code, or one of its constants, as text that omits files and line numbers."""
    if isinstance(code := constant, types.CodeType):
        counts = code.co_argcount, code.co_posonlyargcount, code.co_kwonlyargcount
        parameters = code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]
        names = parameters, counts, code.co_names, code.co_freevars
        return repr((code.co_code, code.co_exceptiontable, names, [*map(opaque, code.co_consts)]))
    if isinstance(constant, set | frozenset):
        return repr(sorted(map(opaque, constant)))
    return repr(constant)


def _first_line(node: Any) -> int:
    """Return the line on which a definition begins, counting its decorators."""
    return min(part.lineno for part in (node, *getattr(node, "decorator_list", ())))


def _source(function: ast.AST) -> Source:
    """Build the `Source` of a function from its syntax tree."""
    nodes = list(ast.walk(function))
    names = [node for node in nodes if isinstance(node, ast.Name)]
    own = {name.id for name in names if isinstance(name.ctx, ast.Store)}
    own |= {node.arg for node in nodes if isinstance(node, ast.arg)}

    def is_outside(node: ast.AST) -> bool:
        if isinstance(node, ast.Attribute | ast.Subscript):
            return is_outside(node.value)
        return isinstance(node, ast.Name) and node.id not in own

    stores = (x for x in nodes if isinstance(getattr(x, "ctx", None), ast.Store))
    outside = any(isinstance(node, ast.Global) for node in nodes) or any(map(is_outside, stores))
    return Source(ast.unparse(function), frozenset(name.id for name in names), outside)


def _sources_in(text: str, flags: int) -> dict[tuple[int, str], Source]:
    """Parse a file's text, and return a dict with each function's normalised source (a `Source`).

    The key is the number of the function's first line, and its compiled code as text. A function
    that was compiled before the file was edited therefore finds no match.
    """
    tree = ast.parse(text)
    # Python compiles a file as a whole, but a notebook compiles a cell one statement at a time. The
    # bytecode can differ, so compile in both ways.
    modules = [tree, *(ast.Module([statement], []) for statement in tree.body)]
    codes = [x for module in modules for x in codes_in(compile(module, "", "exec", flags, True))]
    nodes: dict[tuple[int, str], list[ast.AST]] = {}
    for node in ast.walk(tree):
        if isinstance(node, _DEFINITIONS):
            nodes.setdefault((_first_line(node), getattr(node, "name", "<lambda>")), []).append(
                node
            )
            if not isinstance(node, ast.Lambda) and ast.get_docstring(node) is not None:
                node.body = node.body[1:]
    # Two lambdas on one line cannot be told apart, so neither gets a source.
    sources = {place: _source(node) for place, (node, *others) in nodes.items() if not others}
    return {
        (code.co_firstlineno, opaque(code)): source
        for code in codes
        if (source := sources.get((code.co_firstlineno, code.co_name)))
    }


class _Cache(dict[tuple[str, int], dict[tuple[int, str], Source]]):
    """A cache of parsed files that is pickled as an empty dict.

    Unlike `functools.cache`, it can be sent to a worker together with this module.
    """

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, ()


_parsed = _Cache()


def source_of(code: types.CodeType) -> Source | None:
    """Return the `Source` of a function's code object, or None if that cannot be found.

    The result is also None if the function has been edited in its file since it was compiled.
    """
    linecache.checkcache(code.co_filename)
    file = "".join(linecache.getlines(code.co_filename)), code.co_flags & _FUTURE_ANNOTATIONS
    if (sources := _parsed.get(file)) is None:
        sources = {}
        failures = SyntaxError, ValueError, RecursionError
        with contextlib.suppress(*failures), warnings.catch_warnings(action="ignore"):
            sources = _sources_in(*file)
        if len(_parsed) >= _MOST_FILES:
            _parsed.clear()
        _parsed[file] = sources
    return sources.get((code.co_firstlineno, opaque(code)))
