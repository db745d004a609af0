"""Build models, rules and targets from text such as "MM1(0.8)" on the command line.

The text has Python's syntax, but it is never executed. It is parsed, and only jaxstop's components,
its test problems and SciPy's distributions can be called.
"""

import ast
import difflib
from typing import Any

import jaxstop

from ..components.names import Component

# These classes take a Python function as an argument, which cannot be written in a flag.
_NEED_PYTHON = {"Markov", "External", "RobbinsMonro", "KieferWolfowitz", "FunctionOfMeans"}
# These string arguments may be written without quotes, as in MM1(0.8, output=waiting_time).
_BARE_WORDS = {"waiting_time", "number_in_system", "empty", "stationary", "bartlett"}
_BARE_WORDS |= {"positive", "monotone", "convex"}


def _simplified(name: str) -> str:
    return name.lower().replace("_", "")


def _is_component(name: str) -> bool:
    """Return whether `jaxstop.<name>` is a class of model, rule, target or variance estimator."""
    return isinstance(found := getattr(jaxstop, name), type) and issubclass(found, Component)


def _component_named(name: str) -> str | None:
    """Return the exact name of the class that `name` means, ignoring case and underscores.

    The result is None if no model, rule, target or variance estimator has that name. Only a name
    that matches is loaded, because loading most of jaxstop's public names imports JAX.
    """
    matches = (x for x in jaxstop.__all__ if _simplified(x) == _simplified(name))
    return next(filter(_is_component, matches), None)


def _constructor(name: str) -> Any:
    """Return the jaxstop class, test problem or SciPy distribution that has this name.

    If there is none, raise a ValueError that suggests the most similar name.
    """
    if found := _component_named(name):
        if found in _NEED_PYTHON:
            raise ValueError(
                f"{found} needs a Python function, which cannot be written on the command line. "
                f"Use jaxstop.{found} from Python instead."
            )
        if found == "Resampled":
            raise ValueError(
                "Resampled needs an array of data, which cannot be written on the command line. "
                "Use jaxstop.Resampled from Python instead."
            )
        return getattr(jaxstop, found)
    problems = jaxstop.problems
    if name in problems.__all__:
        return getattr(problems, name)
    from scipy import stats

    family = getattr(stats, name, None)
    if isinstance(family, stats.rv_continuous | stats.rv_discrete) or name == "multivariate_normal":
        return family
    names = [*filter(_is_component, jaxstop.__all__), *problems.__all__]
    by_simple_name = {_simplified(n): n for n in names}
    likeness = {
        known: difflib.SequenceMatcher(None, simple, _simplified(name)).ratio()
        for simple, known in by_simple_name.items()
    }
    # In a tie, a class wins over a test problem, since the classes come first in `names`.
    best = max(likeness, key=likeness.__getitem__)
    unknown = (
        f"{name!r} is not one of jaxstop's models, rules, targets or variance estimators, nor a "
        "SciPy distribution."
    )
    if likeness[best] >= 0.6:
        raise ValueError(f"{unknown} Did you mean {best}?")
    raise ValueError(f"{unknown} To list the names, run: jaxstop coverage --help")


def _word_or_value(node: ast.expr) -> Any:
    """Evaluate an argument of a test problem, reading any bare name as a string.

    Test problems take no models or distributions as arguments. In `mg1(0.8, service=erlang)`,
    `erlang` therefore means the string "erlang", and not SciPy's distribution of that name.
    """
    return node.id if isinstance(node, ast.Name) else _value(node)


def _value(node: ast.expr) -> Any:
    """Return the object that a parsed expression describes: a literal, a name or a call."""
    call = node if isinstance(node, ast.Call) else None
    head = call.func if call else node
    if not isinstance(head, ast.Name | ast.Attribute):
        try:
            return ast.literal_eval(node)
        except ValueError:
            raise ValueError(
                f"{ast.unparse(node)} is not a plain number, string or list. The command does not "
                "evaluate arithmetic or other code, so write the value itself."
            ) from None
    name = head.id if isinstance(head, ast.Name) else head.attr
    # The shell often removes the quotes around a string, so known words are accepted without.
    if name in _BARE_WORDS and call is None:
        return name
    is_problem = not _component_named(name) and name in jaxstop.problems.__all__
    read = _word_or_value if is_problem else _value
    arguments = [read(argument) for argument in call.args] if call else []
    keywords = {str(word.arg): read(word.value) for word in call.keywords} if call else {}
    constructor = _constructor(name)
    # A distribution with no arguments is passed on uncalled, so that `IID` can say which parameters
    # are missing.
    bare = not (arguments or keywords) and hasattr(constructor, "numargs")
    return constructor if bare else constructor(*arguments, **keywords)


def _shortened(text: str) -> str:
    """Return the text for use in a message, without its middle if it is very long."""
    return text if len(text) <= 400 else f"{text[:250]} ... {text[-100:]}"


def parse(flag: str, text: str) -> Any:
    """Return the model, rule or target that `text` describes, such as "MM1(0.8)".

    Any mistake in the text raises a ValueError, whose message begins with `flag` and the text.
    """
    try:
        return _value(ast.parse(text.strip(), mode="eval").body)
    except (SyntaxError, RecursionError, MemoryError):
        cause = (
            "This cannot be read as a Python call. Check its brackets and commas, and write it in "
            "quotes, in the form 'Name(1, option=2)'."
        )
    except OverflowError:
        cause = "One of the numbers is too large to compute with. Use a smaller one."
    # SciPy's constructors raise errors of several types when their arguments are invalid.
    except (TypeError, ValueError, ArithmeticError, LookupError, AttributeError) as error:
        cause = str(error).replace(".__init__", "")
    raise ValueError(f"{flag} {_shortened(repr(text))}: {_shortened(cause)}")
