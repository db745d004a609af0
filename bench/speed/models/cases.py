"""Every model of the benchmark, and how long it runs."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from bench.speed.models import changing, further, held_out, larger, ordinary
from bench.speed.models.settings import BATCHES, SERVERS
from jaxstop import problems


class Case(NamedTuple):
    group: str
    build: Callable[[], Any]
    # Chosen so that Numba takes about 0.4 s on two cores.
    steps: int
    # Its Numba loop, as module.function within `twins`, and that loop's arguments.
    twin: str
    arguments: tuple[Any, ...] = ()

    def length(self, scale: float) -> int:
        """Return the run length, rounded so that each batch has a whole number of steps."""
        return BATCHES * max(1, round(self.steps * scale / BATCHES))


def _group(module: Any, **steps: int) -> dict[str, Case]:
    group = module.__name__.rpartition(".")[2]
    return {
        name: Case(group, getattr(module, name), n, f"{group}.{name}") for name, n in steps.items()
    }


def _problem(build: Callable[[], Any], steps: int, twin: str, *arguments: Any) -> Case:
    return Case("problems", build, steps, twin, arguments)


def _mg1(service: str, steps: int) -> Case:
    return _problem(
        partial(problems.mg1, 0.8, service=service), steps, f"problems.mg1_{service}", 0.8
    )


def _metropolis(density: str, steps: int, twin: str, *arguments: Any) -> Case:
    return _problem(partial(problems.metropolis, density), steps, twin, *arguments)


_PROBLEMS = {
    "mg1_exponential": _mg1("exponential", 85_000),
    "mg1_deterministic": _mg1("deterministic", 120_000),
    "mg1_erlang": _mg1("erlang", 91_000),
    "mg1_lognormal": _mg1("lognormal", 77_000),
    "mg1_h2": _mg1("h2", 110_000),
    "mm1_113": _problem(partial(problems.mmc, customers=113), 93_000, "problems.mm1", 0.9, 113),
    "mmc": _problem(partial(problems.mmc, servers=SERVERS), 79_000, "problems.mmc", 0.9),
    "tandem": _problem(problems.tandem, 58_000, "problems.tandem", 0.8),
    "autoregression": _problem(
        problems.autoregression, 120_000, "problems.autoregression", 0.995, 100.0
    ),
    "ar_pareto": _problem(problems.ar_pareto, 21_000, "problems.ar_pareto", 0.995, 2.1, 3.4),
    "two_state": _problem(problems.two_state, 120_000, "problems.two_state", 0.01, 5.0, 10.0),
    "inventory_problem": _problem(problems.inventory, 12_000, "problems.inventory"),
    "metropolis_normal": _metropolis("normal", 46_000, "problems.metropolis_normal", 2.4),
    "metropolis_bimodal": _metropolis("bimodal", 16_000, "problems.metropolis_bimodal", 0.8),
    "metropolis_t_problem": _metropolis("t", 16_000, "ordinary.metropolis_t"),
    "bivariate_gibbs": _problem(problems.bivariate_gibbs, 130_000, "problems.bivariate_gibbs", 0.9),
    "normal_gibbs": _problem(problems.normal_gibbs, 25_000, "ordinary.gibbs_normal"),
}
# Each is another model here in all but a setting, so the default run and the headline leave it out.
_VARIANTS = (
    *("mg1_exponential", "mg1_deterministic", "mg1_erlang", "mg1_lognormal", "mg1_h2", "mm1_113"),
    *("mmc", "inventory_problem", "metropolis_t_problem", "normal_gibbs", "metropolis_normal"),
)
_PROBLEMS |= {name: _PROBLEMS[name]._replace(group="variants") for name in _VARIANTS}
CASES = {
    **_group(
        ordinary,
        lognormal_queue=50_000,
        asian_option=3_300,
        metropolis_t=16_000,
        inventory=12_000,
        chain_10=100_000,
        gibbs_normal=25_000,
        mm4=75_000,
    ),
    **_PROBLEMS,
    **_group(
        further,
        sis=2_200,
        birth_death=59_000,
        branching=9_300,
        chain_100=33_000,
        garch=63_000,
        var_3=59_000,
        beta_binomial=5_700,
        logistic=1_100,
        ising=37_000,
    ),
    **_group(
        larger,
        network=40_000,
        call_centre=20_000,
        langevin=640,
        outbreak=1_920,
        rotor=20_000,
        heston=640,
        lattice=40_000,
    ),
    **_group(changing, sirs=3_000, market_share=6_000, heat_exchange=100_000),
    **_group(held_out, fishery=4_000, missed_counts=6_000, two_choices=80_000),
}
