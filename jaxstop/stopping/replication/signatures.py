"""Finding which of a model's parameters should receive the seed."""

import inspect
import re
from collections.abc import Callable
from typing import Any

from ...console.messages import warn

_SEED = re.compile(r"(.*_)?seed|random_state|random_number_set|rng", re.IGNORECASE)
# A first parameter that is named like a run's number also gets the seed, since the model presumably
# seeds its generators from it.
_RUN = re.compile(
    r"(rep|replication|run|trial|iter|iteration|sim)(_?(id|no|num|number|index|idx))?"
    r"|_*[ijkrsx]?|index|idx|key|stream",
    re.IGNORECASE,
)


def seed_keyword(model: Callable[..., Any], subject: str) -> str | None:
    """Return the keyword by which to pass the seed to a model, or None to pass it first.

    Raise an error if two parameters could be meant. `subject` names the model in messages.
    """
    try:
        parameters = inspect.signature(model).parameters
    except (TypeError, ValueError):
        return None
    first = next(iter(parameters.values()), None)
    if first is None or first.kind in (first.VAR_POSITIONAL, first.VAR_KEYWORD):
        return None
    positional = first.kind != first.KEYWORD_ONLY
    if positional and (_SEED.fullmatch(first.name) or _RUN.fullmatch(first.name)):
        return None
    bound = getattr(model, "keywords", ())
    seeds = [name for name in parameters if _SEED.fullmatch(name) and name not in bound]
    seeds = ["seed"] if "seed" in seeds else seeds
    needed = [name for name, found in parameters.items() if found.default is found.empty]
    if not (seeds or positional) and len(needed) == 1:
        return needed[0]
    optional = first.default is not first.empty
    if len(seeds) == 1 and (optional or not positional):
        return seeds[0]
    if seeds:
        raise TypeError(
            f"{subject} takes {first.name!r} first and also {seeds[0]!r}, so it is not clear which "
            "parameter should get the seed. Wrap it in a function of the seed alone, as in lambda "
            f"seed: model(..., {seeds[0]}=seed), with the other arguments in place of the dots."
        )
    if positional and optional and first.default not in (None, 0):
        warn(
            f"{subject} has no parameter named seed, so the seed is passed to its first parameter, "
            f"{first.name!r}, in place of the default {first.default!r:.20}. If that parameter is "
            "a setting, the results will be wrong. Give the function a parameter named seed."
        )
    return None
