"""Formulas for the run length and coverage of the rule `Sectioning`, in the limit as eps → 0.

They come from Dong and Glynn, "A New Approach to Sequential Stopping for Stochastic Simulation".
The rule runs m independent paths, called sections, and all times here are those of one section. The
argument `variance` is σ², the limit of time × the variance of one section's estimate. For a
relative precision, pass `eps × abs(truth)` as `eps`.
"""

import math

from scipy import special

from .inference import critical_values
from .inputs import checks

__all__ = [
    "expected_time",
    "fixed_sample_time",
    "naive_coverage",
    "scaling_constant",
    "std_time",
]


def _sequential(sections: int) -> int:
    return checks.whole(
        "sections",
        sections,
        4,
        hint=(
            "With 3 or fewer sections, their spread returns to zero again and again, so the rule "
            "stops too early however small eps is. Use 10 to 30 sections."
        ),
    )


def scaling_constant(sections: int = 10, *, confidence: float = 0.95, naive: bool = False) -> float:
    """Return the constant r by which `Sectioning` multiplies the standard error.

    For m sections, r = √((m − 1)/(m − 3))·t, where t is the two-sided Student quantile with m − 3
    degrees of freedom. This constant makes the coverage tend to the nominal level as eps → 0.

    Args:
        sections: The number m of independent sections.
        confidence: The nominal coverage.
        naive: Whether the rule uses the usual Student quantile, with m − 1 degrees of freedom, as
            its constant r. The coverage is then below the nominal level.

    Examples:
        >>> import jaxstop as js
        >>> round(js.theory.scaling_constant(20), 2)
        2.23

    References:
        Dong and Glynn (undated manuscript), "A New Approach to Sequential Stopping for Stochastic
            Simulation".
    """
    m, confidence = _sequential(sections), checks.confidence(confidence)
    if naive:
        return float(critical_values.student(confidence, m - 1))
    return math.sqrt((m - 1) / (m - 3)) * float(critical_values.student(confidence, m - 3))


def _squared_ratio(variance: float, eps: float) -> float:
    ratio = math.sqrt(checks.not_negative("variance", variance)) / checks.positive("eps", eps)
    return ratio * ratio


def expected_time(
    variance: float,
    eps: float,
    *,
    sections: int = 10,
    confidence: float = 0.95,
    naive: bool = False,
) -> float:
    """Return the mean time at which `Sectioning` stops, in the limit of a small eps.

    Let T be the stopping time with m sections, and let r be the `scaling_constant`. In the limit,
    eps²·T·m(m − 1)/(r²σ²) has a χ² distribution with m − 3 degrees of freedom. Therefore

        E[T] = r²σ²·(m − 3)/(eps²·m(m − 1)).

    Args:
        variance: σ², the limit of time × the variance of one section's estimate.
        eps: The half-width. For relative precision, pass eps × abs(truth).
        sections: The number m of independent sections.
        confidence: The nominal coverage.
        naive: Whether the rule uses the usual Student quantile, with m − 1 degrees of freedom, as
            its constant r. The coverage is then below the nominal level.

    Returns:
        The run length of one section. The total cost is m times as large.

    Examples:
        >>> import jaxstop as js
        >>> round(js.theory.expected_time(9, 0.1))
        503

    References:
        Dong and Glynn (undated manuscript), "A New Approach to Sequential Stopping for Stochastic
            Simulation".
    """
    m, r = sections, scaling_constant(sections, confidence=confidence, naive=naive)
    return r * r * _squared_ratio(variance, eps) * (m - 3) / (m * (m - 1))


def std_time(
    variance: float,
    eps: float,
    *,
    sections: int = 10,
    confidence: float = 0.95,
    naive: bool = False,
) -> float:
    """Return the standard deviation of the time at which `Sectioning` stops, for a small eps.

    With m sections, it is `expected_time` × √(2/(m − 3)). The time is that of one section.

    Args:
        variance: σ², the limit of time × the variance of one section's estimate.
        eps: The half-width. For relative precision, pass eps × abs(truth).
        sections: The number m of independent sections.
        confidence: The nominal coverage.
        naive: Whether the rule uses the usual Student quantile, with m − 1 degrees of freedom, as
            its constant r. The coverage is then below the nominal level.

    Examples:
        >>> import jaxstop as js
        >>> round(js.theory.std_time(9, 0.1))
        269

    References:
        Dong and Glynn (undated manuscript), "A New Approach to Sequential Stopping for Stochastic
            Simulation".
    """
    mean = expected_time(variance, eps, sections=sections, confidence=confidence, naive=naive)
    return mean * math.sqrt(2 / (sections - 3))


def fixed_sample_time(
    variance: float, eps: float, *, sections: int = 10, confidence: float = 0.95
) -> float:
    """Return the fixed run length at which m independent sections give a mean half-width of eps.

    The interval is Student's interval on the m sections' estimates, as in `FixedSample(time,
    sections=m)`. Compare the result with `expected_time` to see what sequential stopping costs.

    Args:
        variance: σ², the limit of time × the variance of one section's estimate.
        eps: The half-width. For relative precision, pass eps × abs(truth).
        sections: The number m of independent sections.
        confidence: The nominal coverage.

    Returns:
        The run length of one section. The total cost is m times as large.

    Examples:
        >>> import jaxstop as js
        >>> round(js.theory.fixed_sample_time(9, 0.1))
        436

    References:
        Dong and Glynn (undated manuscript), "A New Approach to Sequential Stopping for Stochastic
            Simulation".
    """
    m = checks.whole("sections", sections, 2)
    t = float(critical_values.student(checks.confidence(confidence), m - 1))
    mean_chi_squared = 2 * math.exp(2 * (math.lgamma(m / 2) - math.lgamma((m - 1) / 2)))
    return t * t * _squared_ratio(variance, eps) * mean_chi_squared / (m * (m - 1))


def naive_coverage(sections: int = 10, *, confidence: float = 0.95) -> float:
    """Return the coverage of `Sectioning(naive=True)` in the limit as eps → 0.

    The naive rule uses the usual Student quantile t, with m − 1 degrees of freedom for m sections.
    Its coverage tends to P(|T| < t·√((m − 3)/(m − 1))), where T has Student's distribution with m −
    3 degrees of freedom. That is below the nominal level.

    Args:
        sections: The number m of independent sections.
        confidence: The nominal coverage.

    Examples:
        >>> import jaxstop as js
        >>> round(js.theory.naive_coverage(10), 3)
        0.914

    References:
        Dong and Glynn (undated manuscript), "A New Approach to Sequential Stopping for Stochastic
            Simulation".
    """
    m, r = sections, scaling_constant(sections, confidence=confidence, naive=True)
    return float(1 - 2 * special.stdtr(m - 3, -r * math.sqrt((m - 3) / (m - 1))))
