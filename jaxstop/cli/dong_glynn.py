"""The settings and the published results of Dong and Glynn's experiments.

The source is "A New Approach to Sequential Stopping for Stochastic Simulation", Tables 1 to 6. Each
row there reports 95% intervals from 1,000 replications. The rule runs m independent paths, called
sections. Times here are those of one section, so the total times in Table 3 are divided by m. The
paper does not give the time between checks for Tables 4 to 6, or the rule's beta for Tables 5 and
6, so we chose those.
"""

import dataclasses
from typing import NamedTuple

from ..execution.job import Job
from ..models.iid import IID
from ..models.queue import MM1
from ..rules.fixed_sample import FixedSample
from ..rules.sectioning import Sectioning
from ..targets.quantile import Quantile

# Our figure agrees with a published one if they differ by at most this many standard errors of
# their difference.
AGREEMENT = 3.5


class Figures(NamedTuple):
    """The results that another source reports for one experiment, to compare with ours.

    `mean_time` and `std_time` are the mean and the standard deviation of the stopping time, and
    `half_width` is the mean half-width. A figure that the source does not give is None.
    """

    coverage: float
    mean_time: float | None = None
    std_time: float | None = None
    half_width: float | None = None
    replications: int = 1000


@dataclasses.dataclass(frozen=True)
class Experiment:
    """One row of Dong and Glynn's tables: the job that reruns it, and the published figures."""

    table: int
    case: str
    job: Job
    printed: Figures
    # The figures from an independent implementation, for a row whose published figures cannot be
    # obtained from the paper's settings. Our results are then tested against these instead.
    independent: Figures | None = None

    @property
    def procedure(self) -> str:
        return "fixed" if isinstance(self.job.rule, FixedSample) else "sequential"


# Each row holds, in order:
# - the settings: the table, the quantile's level p or the queue's load ρ, the number of sections m,
#   eps, and the time between checks;
# - the sequential rule's coverage, and the mean and standard deviation of its stopping time;
# - the fixed-sample procedure's run length, coverage and mean half-width.
_ROWS = (
    (1, 0.9, 10, 0.5, 2, 0.968, 26, 12, 18, 0.923, 0.53),
    (1, 0.9, 10, 0.1, 10, 0.956, 516, 265, 436, 0.949, 0.10),
    (1, 0.9, 10, 0.05, 20, 0.955, 2024, 1091, 1743, 0.949, 0.05),
    (1, 0.9, 10, 0.01, 100, 0.950, 50172, 26304, 43573, 0.953, 0.01),
    (2, 0.8, 10, 0.1, 10, 0.965, 249, 111, 194, 0.952, 0.10),
    (2, 0.95, 10, 0.1, 10, 0.952, 1090, 582, 920, 0.949, 0.10),
    (2, 0.99, 10, 0.1, 10, 0.949, 5484, 2887, 4793, 0.947, 0.10),
    (3, 0.9, 5, 0.1, 10, 0.978, 18214 / 5, 16276 / 5, 1227, 0.948, 0.10),
    (3, 0.9, 20, 0.1, 10, 0.951, 4220 / 20, 1357 / 20, 193, 0.953, 0.10),
    (3, 0.9, 30, 0.1, 10, 0.954, 3978 / 30, 1048 / 30, 124, 0.946, 0.10),
    (3, 0.9, 40, 0.1, 10, 0.950, 3906 / 40, 879 / 40, 91, 0.876, 0.10),
    (5, 0.8, 10, 0.5, 100, 0.874, 3.51e3, 2.47e3, 3.53e3, 0.930, 0.48),
    (5, 0.8, 10, 0.1, 100, 0.952, 1.03e5, 5.42e4, 8.83e4, 0.945, 0.10),
    (5, 0.8, 10, 0.05, 400, 0.949, 4.12e5, 2.18e5, 3.53e5, 0.947, 0.05),
    (5, 0.8, 10, 0.01, 10_000, 0.948, 1.02e7, 5.31e6, 8.83e6, 0.951, 0.01),
    (6, 0.85, 10, 0.1, 400, 0.953, 3.46e5, 1.94e5, 2.98e5, 0.946, 0.10),
    (6, 0.9, 10, 0.1, 2000, 0.951, 1.94e6, 1.01e6, 1.68e6, 0.950, 0.10),
    (6, 0.95, 10, 0.1, 30_000, 0.952, 3.20e7, 1.86e7, 2.76e7, 0.954, 0.10),
)
# Table 4 gives a coverage for each of these values of beta, on each of three distributions.
_BETAS = (0.525, 0.625, 0.725)
_TABLE_4 = {
    "normal": (0.965, 0.945, 0.952),
    "exponential": (0.949, 0.949, 0.950),
    "Pareto": (0.952, 0.947, 0.950),
}
_INDEPENDENT = {(1, 0.5): Figures(0.8775, 20.6, 11.0, replications=100_000)}


def experiments(seed: int) -> list[Experiment]:
    """Return every experiment of Tables 1 to 6, by table and with the sequential rows first."""
    from scipy import stats

    models = {
        "normal": IID(stats.norm()),
        "exponential": IID(stats.expon()),
        "Pareto": IID(stats.pareto(3)),
    }
    found = []
    for table, level, m, eps, every, coverage, mean, std, time, fixed, width in _ROWS:
        job = Job(MM1(level), Sectioning(m, check_every=every), eps, seed=seed)
        if table < 5:
            job = job.but(model=models["exponential"], target=Quantile(level))
        case = {2: f"p = {level}", 3: f"m = {m}", 6: f"ρ = {level}"}.get(table, f"eps = {eps}")
        found += [
            Experiment(
                table, case, job, Figures(coverage, mean, std), _INDEPENDENT.get((table, eps))
            ),
            Experiment(
                table, case, job.but(rule=FixedSample(time, m)), Figures(fixed, half_width=width)
            ),
        ]
    for name, coverages in _TABLE_4.items():
        for beta, coverage in zip(_BETAS, coverages, strict=True):
            rule = Sectioning(10, beta=beta, check_every=20)
            job = Job(models[name], rule, 0.05, target=Quantile(0.9), seed=seed)
            found.append(Experiment(4, f"{name}, β = {beta}", job, Figures(coverage)))
    return sorted(found, key=lambda experiment: (experiment.table, experiment.procedure == "fixed"))
