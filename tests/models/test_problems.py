"""The test problems' constants, against published figures, other derivations and simulation."""

import inspect
import math
import pickle

import jax
import numpy as np
import pytest
from scipy import integrate, special, stats

import jaxstop as js
from bench.speed.compiles import watch_compiles
from jaxstop.cli import coverage as coverage_command
from jaxstop.cli.expressions import parse
from jaxstop.problems import samplers
from jaxstop.problems.rewards import long_run
from tests.reference import paths

EXTENDED = pytest.mark.extended


def problem(text):
    return parse("--model", text)


def fixed_runs(model, time, replications=1000, **settings):
    rule = js.FixedSample(time, variance=js.BatchMeans(2))
    return js.coverage(model, rule, eps=1, replications=replications, **settings)[0]


def assert_mean(values, expected):
    assert abs(values.mean() - expected) <= 4 * stats.sem(values)


@pytest.mark.parametrize(
    ("text", "mean", "variance"),
    [
        ("mmc", "9.000000", "35901.00"),
        ("mmc(customers=113)", "9.000000", "35901.00"),
        ("mg1(0.8, service=h2)", "8.000000", "24204.80"),
        ("problems.tandem()", "6.400000", "3280.57"),
        ("autoregression", "100.000000", "40000.00"),
        ("ar_pareto", "1.909091", "1689.67"),
        ("two_state", "7.500000", "618.75"),
        ("inventory", "112.10763", "278.064"),
    ],
)
def test_the_standard_constants(text, mean, variance):
    model = problem(text)
    for found, figure in ((model.truth, mean), (model.variance, variance)):
        assert f"{found:.{len(figure.partition('.')[2])}f}" == figure


@pytest.mark.parametrize("load", [0.01, 0.5, 0.99])
def test_every_route_to_mm1_gives_its_formula(load):
    mean = load / (1 - load)
    variance = load * (2 + 5 * load - 4 * load**2 + load**3) / (1 - load) ** 4
    model = js.problems.mmc(load)
    assert (model.truth, model.variance) == pytest.approx((mean, variance))
    for options in ({}, {"service": "erlang", "scv": 1}, {"service": "h2", "scv": 1}):
        model = js.problems.mg1(load, **options)
        assert (model.truth / load, model.variance / load**2) == pytest.approx((mean, variance))


@pytest.mark.parametrize(("load", "servers"), [(0.8, 4), (0.3, 2), (0.9, 20)])
def test_mmc_against_its_uniformised_chain(load, servers):
    model, n = js.problems.mmc(load, servers=servers), np.arange(500)[:, None]
    arrival, total = load * servers, (1 + load) * servers
    busy, area = np.minimum(n, servers), np.maximum(n - servers, 0) / total
    chances = np.hstack([np.full(n.shape, arrival), busy, servers - busy]) / total
    targets = np.clip(n + np.array([1, -1, 0]), 0, 499)
    chain = long_run(targets, chances, area - [model.truth, 0, 0], home=servers)
    assert chain.mean == pytest.approx(0, abs=1e-10)
    variance = (chain.variance + chain.stationary @ area[:, 0] ** 2) * total / arrival
    assert model.variance == pytest.approx(variance)


def test_poissons_equation_gives_the_two_state_formula():
    model = js.problems.two_state(0.7, low=-1, high=2)
    chain = long_run([0, 1], [[0.3, 0.7], [0.7, 0.3]], [-1, 2])
    assert (chain.mean, chain.variance) == pytest.approx((model.truth, model.variance))


@pytest.mark.parametrize(("phi", "shape"), [(0.9, 2.5), (-0.6, 4)])
def test_the_hermite_series_against_covariances_by_quadrature(phi, shape):
    """Simulation cannot check σ² where the fourth moment is infinite."""
    z, weights = special.roots_hermitenorm(120)
    weights, law = weights / weights.sum(), stats.pareto(shape)

    def value(z):
        return np.exp(-special.log_ndtr(-z) / shape) - law.mean()

    def covariance(r):
        return (weights * value(z)) @ value(r * z[:, None] + math.sqrt(1 - r * r) * z) @ weights

    variance = law.var() + 2 * sum(covariance(phi**lag) for lag in range(1, 200))
    assert js.problems.ar_pareto(phi, shape=shape).variance == pytest.approx(variance)


def test_metropolis_grid_is_fine_enough_for_four_digits():
    finer = samplers._metropolis_variance(samplers._DENSITIES["bimodal"], 0.8, 80)
    assert js.problems.metropolis("bimodal").variance == pytest.approx(finer, rel=5e-5)


@pytest.mark.parametrize("d", [1, 2, 3, 8, 25, 360])
def test_keister_against_quadrature_over_the_radius(d):
    model, scale, radius = js.problems.keister(d), math.pi ** (d / 2), stats.chi(d, scale=0.5**0.5)
    first, second = (radius.expect(lambda r, k=k: math.cos(r) ** k, ub=30) for k in (1, 2))
    assert model.truth == pytest.approx(scale * first)
    assert model.variance == pytest.approx(scale**2 * (second - first**2))


def test_published_values_of_the_integrals():
    """Keister's is QMCPy's. The option is Clewlow and Strickland's, which has dividends of 3%."""
    assert js.problems.keister(2).truth == pytest.approx(1.808186429263620, rel=1e-12)
    price = js.problems.asian_option(rate=0.03, dates=10).truth * math.exp(-0.03)
    assert price == pytest.approx(5.3425606635, abs=1e-9)


def test_the_asian_option_against_whole_paths_of_the_stock():
    model = js.problems.asian_option(strike=55, spot=50, volatility=0.4, maturity=2, dates=4)
    returns = np.random.default_rng(0).normal((0.05 - 0.08) / 2, 0.4 * 0.5**0.5, (400_000, 4))
    payoffs = math.exp(-0.1) * np.maximum(50 * np.exp(returns.cumsum(1).mean(1)) - 55, 0)
    assert_mean(payoffs, model.truth)
    assert_mean((payoffs - model.truth) ** 2, model.variance)


@pytest.mark.parametrize("rate", [0.1, 0.5, 1, 1.2, 1.5])
def test_the_independence_sampler_against_poissons_equation_on_a_grid(rate):
    x = (np.arange(1500) + 0.5) * 0.03
    target, proposal = (special.softmax(-r * x) for r in (1, rate))
    proposal *= -math.expm1(-45 * rate)  # A proposal beyond the grid is rejected.
    moves = proposal * np.exp(np.minimum((rate - 1) * (x - x[:, None]), 0))
    centred = x - target @ x
    solution = np.linalg.solve(np.diag(moves.sum(1)) - moves + target, centred)
    variance = target @ (centred * (2 * solution - centred))
    assert js.problems.independence_sampler(rate).variance == pytest.approx(variance, rel=1e-3)


def marginal_of(model):
    with jax.enable_x64(True):
        return model._traits().marginal


@pytest.mark.parametrize("text", ["keister(1)", "keister(8)", "asian_option", "activity_network"])
def test_the_marginal_law_has_the_stated_moments_and_density(text):
    model = problem(text)
    law = marginal_of(model)
    assert law.expectation(lambda x: x - law.support[0], 0) + law.support[0] == pytest.approx(
        model.truth, rel=1e-2 if law.density is None else 1e-5
    )
    if law.density is not None:
        assert integrate.quad(law.density, *map(law.quantile, (0.2, 0.9)))[0] == pytest.approx(0.7)


@EXTENDED
@pytest.mark.parametrize(
    "text", ["keister(1)", "keister(8)", "asian_option", "activity_network", "independence_sampler"]
)
def test_the_quantiles_by_simulation(text):
    model = problem(text)
    values = paths.observations(model, 2000, 100)
    for p in (0.45, 0.9, 0.99):
        assert_mean((values <= marginal_of(model).quantile(p)).mean(1), p)


@pytest.mark.parametrize("name", js.problems.__all__)
def test_a_problem_keeps_the_arguments_of_its_call_through_a_pickle(name):
    make = getattr(js.problems, name)
    defaults = {key: value.default for key, value in inspect.signature(make).parameters.items()}
    del defaults["name"]
    assert pickle.loads(pickle.dumps(make(name="ward")))._parameters == defaults


def test_given_arguments_replace_the_defaults():
    assert js.problems.keister(8)._parameters == {"d": 8}
    assert js.problems.mmc(servers=2)._parameters == {"load": 0.9, "servers": 2, "customers": 0}


@pytest.mark.parametrize(
    "text",
    [
        "metropolis(t)",
        "metropolis(scale=0.01)",
        "tandem(0.99)",
        "ar_pareto(shape=2.001)",
        "independence_sampler(2)",
    ],
)
def test_a_variance_that_is_not_known_is_not_stated(text):
    assert problem(text).variance is None


# Each run is long enough that its start biases the mean by well under one standard error.
@pytest.mark.extended
@pytest.mark.parametrize(
    ("text", "time"),
    [
        ("mg1(0.5, service=h2)", 8000),
        ("tandem(0.5)", 4000),
        ("two_state(0.2)", 2000),
        pytest.param("mg1(0.6)", 8000, marks=EXTENDED),
        pytest.param("mg1(0.6, service=deterministic)", 8000, marks=EXTENDED),
        pytest.param("mg1(0.4, service=erlang, scv=0.25)", 1000, marks=EXTENDED),
        pytest.param("mg1(0.5, service=lognormal, scv=0.5)", 8000, marks=EXTENDED),
        pytest.param("mmc(0.5, servers=3)", 4000, marks=EXTENDED),
        pytest.param("inventory", 2000, marks=EXTENDED),
        pytest.param("autoregression(0.5, mean=3, start=3)", 2000, marks=EXTENDED),
        pytest.param("ar_pareto(0.6, shape=6, start=0)", 2000, marks=EXTENDED),
        pytest.param("metropolis", 2000, marks=EXTENDED),
        pytest.param("metropolis(bimodal, scale=3)", 4000, marks=EXTENDED),
        pytest.param("bivariate_gibbs", 2000, marks=EXTENDED),
        pytest.param("normal_gibbs", 1000, marks=EXTENDED),
        ("independence_sampler", 1000),
        ("independence_sampler(1.2)", 1000),
        *[(text, 100) for text in ("keister(3)", "keister(8)", "asian_option", "activity_network")],
    ],
)
def test_truth_and_variance_by_simulation(text, time):
    model = problem(text)
    # The start would bias the inventory's mean by nearly four standard errors.
    errors = fixed_runs(model, time, 4000, warmup=200).estimates - model.truth
    assert_mean(errors, 0)
    assert_mean(time * errors**2, model.variance)


@EXTENDED
def test_metropolis_on_t_has_its_truth():
    assert_mean(fixed_runs(js.problems.metropolis("t"), 20_000, 400).estimates, 5 / 3)


@EXTENDED
@pytest.mark.parametrize("text", ["mg1(0.5)", "tandem(0.5)", "inventory"])
def test_regeneration_gives_the_variance(text):
    model = problem(text)
    row = js.variance_study(model, js.Regenerative(), time=20_000, replications=100)[0]
    assert_mean(row.variances, model.variance)


def test_the_first_arrival_finds_the_customers_work():
    """113 unit services, less one gap between arrivals."""
    with jax.enable_x64(True):
        keys = jax.random.split(jax.random.key(0), 10_000)
        work = jax.jit(jax.vmap(js.problems.mmc(customers=113).init))(keys)
    assert_mean(np.asarray(work)[:, 0], 113 - 1 / 0.9)


@pytest.mark.extended
def test_a_new_parameter_compiles_nothing():
    fixed_runs(js.problems.two_state(0.2), 2000, 4000)
    with watch_compiles() as compiles:
        row = fixed_runs(js.problems.two_state(0.3, high=6), 2000, 4000)
    assert compiles.count == 0
    assert row.model == "two_state(0.3, high=6)"
    assert_mean(row.estimates, 5.5)


@pytest.mark.parametrize(
    ("one", "other"),
    [
        *[
            (f"mg1(0.5, service={kind})", f"mg1(0.6, service={kind})")
            for kind in ("exponential", "deterministic", "erlang", "lognormal", "h2")
        ],
        ("mmc(0.5, servers=2, customers=3)", "mmc(0.6, servers=2, customers=3)"),
        ("tandem(0.5)", "tandem(0.6)"),
        ("inventory", "inventory(3, 9, demand=2, setup=1)"),
        ("two_state", "two_state(0.5, low=1)"),
        ("autoregression", "autoregression(0.1, mean=1, start=2)"),
        ("ar_pareto", "ar_pareto(0.1, shape=3, start=0)"),
        ("metropolis(t)", "metropolis(t, scale=1)"),
        ("bivariate_gibbs", "bivariate_gibbs(0.1)"),
        ("normal_gibbs", "normal_gibbs(20, squares=3)"),
        ("independence_sampler", "independence_sampler(3, start=2)"),
    ],
)
def test_parameters_stay_out_of_the_program_and_survive_a_pickle_and_the_name(one, other):
    def programs(model):
        key = jax.random.key(0)
        state = jax.eval_shape(model.init, key)
        return str(jax.make_jaxpr(model.init)(key)), str(jax.make_jaxpr(model.step)(key, state))

    model = problem(other)
    copy = pickle.loads(pickle.dumps(model))
    assert (copy.truth, repr(copy)) == (problem(repr(model)).truth, repr(model))
    with jax.enable_x64(True):
        assert programs(problem(one)) == programs(copy)


@pytest.mark.parametrize(
    ("text", "argument"),
    [
        ("mg1(1)", "load"),
        ("mg1(service=weibull)", "service"),
        ("mg1(scv=2)", "scv"),
        ("mg1(service=h2, scv=0.5)", "scv"),
        ("mg1(service=erlang, scv=0.3)", "scv"),
        ("mg1(service=erlang, scv=3)", "scv"),
        ("mmc(servers=0)", "servers"),
        ("mmc(customers=1.5)", "customers"),
        ("tandem(high)", "load"),
        ("inventory(17, 16)", "order_up_to"),
        ("inventory(demand=0)", "demand"),
        ("inventory(holding=-1)", "holding"),
        ("two_state(0)", "switch"),
        ("two_state(high=5)", "high"),
        ("autoregression(1)", "phi"),
        ("ar_pareto(shape=2)", "shape"),
        ("metropolis(cauchy)", "density"),
        ("metropolis(scale=0)", "scale"),
        ("bivariate_gibbs(1)", "correlation"),
        ("normal_gibbs(5)", "size"),
        ("keister(0)", "d"),
        ("keister(2.5)", "d"),
        ("asian_option(volatility=20)", "volatility"),
        ("asian_option(dates=0)", "dates"),
        ("independence_sampler(0)", "rate"),
        ("independence_sampler(start=-1)", "start"),
    ],
)
def test_errors_name_the_argument(text, argument):
    with pytest.raises(ValueError, match=f"': {argument} "):
        problem(text)


def test_the_command_lists_the_problems_and_they_hide_no_piece():
    assert [name for name in js.problems.__all__ if name not in coverage_command.__doc__] == []
    assert isinstance(problem("mm1(0.5)"), js.MM1)
    with pytest.raises(ValueError, match="Did you mean inventory"):
        problem("inventry")
