"""Rows that have no interval, and yet are no fault: constants, and a sampler's own columns."""

import re
from collections.abc import Collection, Sequence

from ..inference.duplication import looks_drawn
from ..inference.judge import Verdict
from ..inputs.chains import Output
from ..results.summaries import Excuse

# Stan's files number an array's elements as in "theta.1.2".
_INDICES = re.compile(r"(\[[^\]]*\]|(\.\d+)+)$")


def excused(verdict: Verdict, excuse: Excuse | None) -> Verdict:
    """Return the verdict as the table shows it, which is with no warning if there is an excuse."""
    if excuse != Excuse.CONSTANT:
        return verdict._replace(message=None) if excuse else verdict
    remaining = None if verdict.remaining is None else 0.0
    return verdict._replace(
        message=None, half_width=0.0, note="the output is constant", remaining=remaining
    )


def _is_the_samplers_own(output: Output) -> bool:
    """Stan ends these names with two underscores. Its log density tells of the model, though."""
    return output.variable.endswith("__") and output.variable != "lp__"


def _parameter_of(output: Output) -> tuple[str, str | None]:
    # The columns of a bare array are separate parameters, where a named array is one.
    bare = output.variable == "x" and "," not in output.name
    return output.name if bare else _INDICES.sub("", output.variable), output.group


def excuses(
    outputs: Sequence[Output],
    verdicts: Sequence[Verdict],
    named: Collection[str],
    *,
    independent: bool,
) -> list[Excuse | None]:
    """Return why each recorded output need not be warned of. `named` are the keys of eps.

    A constant is taken for a setting, unless it may well be a fault: if no output varies, if the
    user named it, or if it is the whole of a sampler's parameter, which may be stuck.
    """
    pairs = list(zip(outputs, verdicts, strict=True))
    from_stan = any(output.variable.endswith("__") for output in outputs)
    varying = {_parameter_of(x) for x, y in pairs if not (y.is_constant or _is_the_samplers_own(x))}
    groups = {group for _, group in varying}

    def excuse(output: Output, verdict: Verdict) -> Excuse | None:
        whole = _parameter_of(output) not in varying
        if verdict.status in ("converged", "running") or output.name in named:
            return None
        if _is_the_samplers_own(output):
            return Excuse.OF_THE_SAMPLER if varying else None
        if not verdict.is_constant or output.group not in groups:
            return None
        values, several = output.chains.values, len(output.chains.lengths) > 1
        # A conserved total differs in its last digits, where a stuck draw does not.
        stuck_draw = looks_drawn(values[0]) and (values == values[0]).all()
        sampled = (
            from_stan or stuck_draw or (several if output.of_sampler is None else output.of_sampler)
        )
        suspect = output.variable in named or (sampled and not independent)
        return None if whole and suspect else Excuse.CONSTANT

    return [excuse(*pair) for pair in pairs]
