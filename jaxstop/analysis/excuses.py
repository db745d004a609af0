"""Deciding which rows of a summary table need no warning although they have no valid interval.

Such a row is said to be excused. It is either a constant, such as a setting of the model, or a
sampler's diagnostic column, such as Stan's `stepsize__`.
"""

import re
from collections.abc import Collection, Sequence

from ..inference.duplication import looks_drawn
from ..inference.judge import Verdict
from ..inputs.chains import Output
from ..results.summaries import Excuse

# Stan's files number an array's elements as in "theta.1.2".
_INDICES = re.compile(r"(\[[^\]]*\]|(\.\d+)+)$")


def excused(verdict: Verdict, excuse: Excuse | None) -> Verdict:
    """Return a row's verdict with its warning removed, if the row has an excuse.

    An excuse is a reason why a row needs no valid interval. A row that is excused as a constant
    also gets a half-width of 0, and needs no further draws.
    """
    if excuse != Excuse.CONSTANT:
        return verdict._replace(message=None) if excuse else verdict
    remaining = None if verdict.remaining is None else 0.0
    return verdict._replace(
        message=None, half_width=0.0, note="the output is constant", remaining=remaining
    )


def _is_the_samplers_own(output: Output) -> bool:
    """Return whether an output is one of Stan's diagnostic columns, whose names end in "__".

    The log density `lp__` is not counted as one, because it describes the model.
    """
    return output.variable.endswith("__") and output.variable != "lp__"


def _parameter_of(output: Output) -> tuple[str, str | None]:
    """Return the name of the whole parameter to which an output belongs, and the output's group.

    For example, "theta[0]" and "theta.1" both belong to "theta".
    """
    # Each column of an unnamed array is a separate parameter, whereas a named array is one.
    bare = output.variable == "x" and "," not in output.name
    return output.name if bare else _INDICES.sub("", output.variable), output.group


def excuses(
    outputs: Sequence[Output],
    verdicts: Sequence[Verdict],
    named: Collection[str],
    *,
    independent: bool,
) -> list[Excuse | None]:
    """Return, for each output, the reason why it needs no warning, or None if there is no reason.

    A sampler's diagnostic columns need no warning. Nor does a constant output, which is taken for a
    setting of the model. There are three exceptions, in which a constant may well be a mistake:

    - No output varies at all.
    - The user gave the output an eps by name. `named` holds those names.
    - The output belongs to a sampler's parameter of which no element varies, so the sampler may be
      stuck.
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
        # A conserved total varies in its last digits through rounding. A stuck draw repeats
        # exactly.
        stuck_draw = looks_drawn(values[0]) and (values == values[0]).all()
        sampled = (
            from_stan or stuck_draw or (several if output.of_sampler is None else output.of_sampler)
        )
        suspect = output.variable in named or (sampled and not independent)
        return None if whole and suspect else Excuse.CONSTANT

    return [excuse(*pair) for pair in pairs]
