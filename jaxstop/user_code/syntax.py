"""A function's code in two forms that its comments and layout do not affect.

No opcode is read, since they change with each release of Python. Workers get this module by value,
so it imports nothing of ours.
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
    """What the syntax tree says of a function."""

    # Written out afresh, without comments or docstrings.
    text: str
    variables: frozenset[str]
    # It assigns to a variable from outside, or to a part of one. It may well set that back.
    assigns_outside: bool


def codes_in(code: types.CodeType) -> Iterator[types.CodeType]:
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
    return min(part.lineno for part in (node, *getattr(node, "decorator_list", ())))


def _source(function: ast.AST) -> Source:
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
    """Return each function of a file, by its first line and the opaque form of its code."""
    tree = ast.parse(text)
    # A file is compiled whole and a notebook's cell statement by statement, with other results.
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
    # Of two lambdas on one line, it is not known which is which.
    sources = {place: _source(node) for place, (node, *others) in nodes.items() if not others}
    return {
        (code.co_firstlineno, opaque(code)): source
        for code in codes
        if (source := sources.get((code.co_firstlineno, code.co_name)))
    }


class _Cache(dict[tuple[str, int], dict[tuple[int, str], Source]]):
    """Unlike `functools.cache`, it can be sent to a worker, where it arrives empty."""

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, ()


_parsed = _Cache()


def source_of(code: types.CodeType) -> Source | None:
    """Return None if there is no source, or if it has been edited since it was compiled."""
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
