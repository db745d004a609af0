"""Computing the ends of confidence intervals, and testing whether a region contains a point."""

from types import ModuleType

import numpy as np

from jaxstop_kernels import status
from jaxstop_kernels.structs import Traced


def intervals(columns: dict[str, Traced], xp: ModuleType = np) -> Traced:
    """Return the ends of each replication's confidence interval, with shape (replications, 2).

    For a vector estimate with d components, return the bounding box of each confidence ellipsoid,
    with shape (replications, 2, d).
    """
    if "ends" in columns:
        return columns["ends"]
    centres, arms = columns["estimates"], columns["half_widths"][:, None]
    with np.errstate(invalid="ignore"):
        if "shapes" in columns:
            arms = arms * xp.sqrt(xp.diagonal(columns["shapes"], axis1=1, axis2=2))
        else:
            centres = centres + columns["offsets"][:, None]
        return squeezed(xp.stack([centres - arms, centres + arms], axis=1))


def contain(columns: dict[str, Traced], point: Traced, xp: ModuleType = np) -> Traced:
    """Return whether each replication's confidence interval or ellipsoid contains `point`.

    An ellipsoid with centre m, half-width h and shape matrix S contains x if (x − m)ᵀ·S⁻¹·(x − m) ≤
    h².
    """
    if "shapes" not in columns:
        low, high = intervals(columns, xp).T
        return (low <= point[0]) & (point[0] <= high)
    miss = point - columns["estimates"]
    usable = xp.isfinite(columns["half_widths"]) & (columns["half_widths"] > 0)
    shapes = xp.where(usable[:, None, None], columns["shapes"], xp.eye(miss.shape[1]))
    scaled = miss / xp.where(usable, columns["half_widths"], 1)[:, None]
    # Scale each component to unit size. Otherwise the solver would choose its pivots by the
    # components' units.
    sizes = xp.sqrt(xp.diagonal(shapes, axis1=1, axis2=2))
    shapes, scaled = shapes / sizes[:, :, None] / sizes[:, None], scaled / sizes
    return usable & ((xp.linalg.solve(shapes, scaled[..., None])[..., 0] * scaled).sum(1) <= 1)


def covered(columns: dict[str, Traced], truth: Traced, xp: ModuleType = np) -> Traced:
    """Return whether each replication converged with the true value in its confidence region."""
    return (columns["status"] == status.CONVERGED) & contain(columns, truth, xp)


def squeezed(estimates: Traced) -> Traced:
    """Drop the last axis, which holds the components of a vector, if it has length 1."""
    return estimates[..., 0] if estimates.shape[-1] == 1 else estimates
