"""Users' rules that observe every value, use sections, and give an interval's two ends."""

import dataclasses
import pickle

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import ndtri
from scipy import stats

import jaxstop as js
from jaxstop.execution import sizing
from jaxstop.execution.job import Job
from tests.reference import paths

pytestmark = pytest.mark.filterwarnings("error::jaxstop.JaxstopWarning")
SKEWED, COUNT = js.IID(stats.expon()), 80  # more than there are lanes


@dataclasses.dataclass
class Johnson(js.Rule):
    c: float = 1.0
    min_time = check_every = 20

    def init(self):
        return jnp.zeros(3)

    def observe(self, sums, value, duration):
        return sums + value ** jnp.arange(1, 4)

    def step(self, sums, look):
        n, z = look.time, ndtri((1 + look.confidence) / 2)
        a, b, c = sums / n
        skewness = (c - 3 * a * b + 2 * a**3) / (b - a * a) ** 1.5 / jnp.sqrt(n)
        error = jnp.sqrt((b - a * a) / n)
        centre, arm = a + (1 + 2 * z * z) * skewness / 6 * error, self.c * z * error
        return sums, js.Decision(arm < look.tolerance, low=centre - arm, high=centre + arm)


def johnson(x, eps, confidence=0.95):
    z = stats.norm.ppf((1 + confidence) / 2)
    n = next(n for n in range(20, len(x), 20) if z * x[:n].std() / n**0.5 < eps)
    error = x[:n].std() / n**0.5
    centre = x[:n].mean() + (1 + 2 * z * z) * stats.skew(x[:n]) / n**0.5 / 6 * error
    return n, centre - z * error, centre + z * error


@pytest.mark.extended
def test_a_rule_keeps_its_own_sums_and_reads_a_traced_confidence(compilations):
    observations = paths.observations(SKEWED, 1000, COUNT)
    for confidence in (0.95, 0.8):
        compilations.clear()
        row = js.coverage(SKEWED, Johnson(), eps=0.15, confidence=confidence, replications=COUNT)[0]
        times, low, high = np.transpose([johnson(x, 0.15, confidence) for x in observations])
        np.testing.assert_array_equal(row.times, times)
        np.testing.assert_allclose(row.intervals.T, [low, high], rtol=1e-9)
        np.testing.assert_allclose(row.half_widths, (high - low) / 2, rtol=1e-9)
        np.testing.assert_array_equal(row.covered, (low <= 1) & (high >= 1))
    assert compilations == []
    assert sizing.runs_native(Job(SKEWED, Johnson(), 1).design().plan, "cpu")


@pytest.mark.extended
def test_run_and_a_pickled_monitor_give_the_same_interval():
    (x,) = paths.observations(SKEWED, 1000, 1)
    monitor = js.Monitor(Johnson(), eps=0.15, warmup=7)
    monitor.update(x[:53])
    monitor = pickle.loads(pickle.dumps(monitor))
    monitor.update(x[53:])
    for found in (monitor.estimate, js.run(SKEWED, Johnson(), eps=0.15, warmup=7)):
        assert (found.time, *found.interval) == pytest.approx(johnson(x[7:], 0.15))
        assert found.value == pytest.approx(x[7 : 7 + int(found.time)].mean())


class SinceLastCheck(js.Rule):
    """Reports the integral since its last check, which `step` sets back to 0."""

    min_time = check_every = 50

    def init(self):
        return 0

    def observe(self, total, value, duration):
        return total + value * duration

    def step(self, total, look):
        return 0, js.Decision(look.time >= 150, total)


@pytest.mark.extended
def test_observe_goes_on_from_what_step_returns_in_continuous_time():
    model = js.MM1(0.6)
    values, durations = (part[:, 0] for part in paths.steps(model, 1000, COUNT, 1)[:2])
    pairs = zip(durations.cumsum(1), (values * durations).cumsum(1), strict=True)
    expected = [np.diff(np.interp([100, 150], *pair))[0] for pair in pairs]
    row = js.coverage(model, SinceLastCheck(), eps=1, replications=COUNT)[0]
    np.testing.assert_allclose(row.half_widths, expected, rtol=1e-9)


class Range(js.Rule):
    """Reports the least and the greatest of its sections' estimates."""

    sections, min_time, check_every = 6, 10, 10

    def decide(self, look):
        low, high = look.section_estimates.min(), look.section_estimates.max()
        return js.Decision(look.half_width < look.tolerance, low=low, high=high)


def range_of(x, eps, statistic):
    for n in range(10, x.shape[1], 10):
        estimates = statistic(x[:, :n])
        if stats.t.ppf(0.975, 5) * stats.sem(estimates) < eps:
            return n, estimates.mean(), estimates.min(), estimates.max()


@pytest.mark.extended
@pytest.mark.parametrize(
    ("target", "statistic"),
    [
        (js.Mean(), lambda x: x.mean(1)),
        pytest.param(
            js.Quantile(0.75),
            lambda x: np.quantile(x, 0.75, axis=1, method="inverted_cdf"),
            marks=pytest.mark.extended,
        ),
    ],
)
def test_a_rule_reads_its_sections_estimates(target, statistic):
    sections = paths.steps(SKEWED, 2000, 20, 6)[0]
    expected = np.array([range_of(x, 0.15, statistic) for x in sections])
    row = js.coverage(SKEWED, Range(), eps=0.15, target=target, replications=20)[0]
    np.testing.assert_allclose(np.c_[row.times, row.estimates, row.intervals], expected)
    assert row.mean_cost == pytest.approx(6 * row.mean_time)


@pytest.mark.extended
def test_sections_in_run_and_as_a_monitors_chains():
    (x,) = paths.steps(SKEWED, 2000, 1, 6)[0]
    monitor = js.Monitor(Range(), eps=0.15, chains=6)
    monitor.update(x.T)
    for found in (monitor.estimate, js.run(SKEWED, Range(), eps=0.15)):
        expected = range_of(x, 0.15, lambda x: x.mean(1))
        assert (found.time, found.value, *found.interval) == pytest.approx(expected)
    with pytest.raises(ValueError, match="chains=6"):
        js.Monitor(Range(), eps=0.15)


class EachSection(js.Rule):
    sections, batches, min_time, check_every = 3, 4, 16, 16

    def init(self):
        return {"sums": jnp.zeros(2), "checks": 0}

    def observe(self, state, value, duration):
        return state | {"sums": state["sums"] + jnp.array([value, value**2])}

    def step(self, state, look):
        low = (state["sums"] * jnp.arange(6).reshape(3, 2)).sum()
        high = low + (look.batch_means * jnp.arange(12).reshape(3, 4)).sum()
        following = {"sums": state["sums"] * jnp.arange(3)[:, None], "checks": state["checks"] + 1}
        return following, js.Decision(state["checks"][0] == 1, low=low, high=high)


@pytest.mark.extended
def test_each_section_has_its_own_state_and_batch_means():
    x = paths.steps(SKEWED, 32, 40, 3)[0]
    weights = np.where(np.arange(32) < 16, np.arange(3)[:, None], 1)
    sums = np.stack([(weights * x**power).sum(2) for power in (1, 2)], -1)
    low = sums.reshape(40, 6) @ np.arange(6)
    high = low + x.reshape(40, 12, 8).mean(2) @ np.arange(12)
    row = js.coverage(SKEWED, EachSection(), eps=1, replications=40)[0]
    np.testing.assert_allclose(row.intervals.T, [low, high])


@dataclasses.dataclass
class Fixed(js.Rule):
    low: float
    high: float
    min_time = 10

    def decide(self, look):
        return js.Decision(True, low=self.low, high=self.high)


@pytest.mark.extended
@pytest.mark.parametrize(
    ("low", "high", "covers"),
    [(0.1, 1.0, 1), (1.0, 1.7, 1), (1.0, 1.0, 1), (-np.inf, 1.0, 1), (1.1, np.inf, 0)],
)
def test_the_ends_are_kept_exactly_and_one_may_be_infinite(low, high, covers):
    row = js.coverage(SKEWED, Fixed(low, high), eps=1, replications=50)[0]
    assert (row.intervals == (low, high)).all()
    assert (row.coverage, row.failures) == (covers, {})
    monitor = js.Monitor(Fixed(low, high), eps=1)
    monitor.update(np.random.default_rng(0).normal(size=10))
    assert (monitor.estimate.status, monitor.estimate.interval) == ("converged", (low, high))


@pytest.mark.parametrize("ends", [(2.0, 0.0), (np.nan, 2.0), (-np.inf, np.inf)])
def test_ends_that_make_no_interval_are_no_success(ends):
    with pytest.warns(js.JaxstopWarning, match="low end is not above its high end"):
        row = js.coverage(SKEWED, Fixed(*ends), eps=1, replications=50)[0]
    assert row.failures == {"not_finite": 50}


@pytest.mark.extended
def test_a_negative_half_width_is_no_success():
    class WrongTail(js.Rule):
        min_time = 30

        def decide(self, look):
            half_width = stats.norm.ppf((1 - look.confidence) / 2) * look.standard_error
            return half_width < look.tolerance, half_width

    with pytest.warns(js.JaxstopWarning, match="If you wrote the rule"):
        assert js.run(SKEWED, WrongTail(), eps=0.01).status == "not_finite"


def design_of(**members):
    members = {"decide": lambda self, look: (True, look.half_width)} | members
    return Job(SKEWED, type("Mine", (js.Rule,), members)(), 1).design()


@pytest.mark.parametrize(
    ("wrong", "right"),
    [
        ("min_tim", "min_time"),
        ("minTime", "min_time"),
        ("checkevery", "check_every"),
        ("n_sections", "sections"),
        ("varience", "variance"),
        ("obsreve", "observe"),
        ("update", "observe"),
    ],
)
def test_a_misspelt_attribute_gets_the_right_name(wrong, right):
    (warning,) = design_of(**{wrong: 100}).warnings
    assert f"Mine sets {wrong}," in warning and warning.endswith(f"Did you mean {right}?")


def test_a_setting_of_the_study_on_a_rule_is_pointed_to_its_place():
    assert (
        design_of(max_time=100)
        .warnings[0]
        .endswith("max_time= to coverage, run or Monitor instead.")
    )


def test_misspellings_are_found_in_instances_built_in_rules_and_other_pieces():
    @dataclasses.dataclass
    class Slip(js.Rule):
        min_tim: float = 100

        def decide(self, look):
            return True, look.half_width

    class Late(js.GlynnWhitt):
        mintime = 100

    class Total(js.Target):
        def updat(self, state, value, duration): ...
        def estimate(self, state, time):
            return time

    jobs = Job(SKEWED, Slip(), 1), Job(SKEWED, Late(), 1)
    jobs += (Job(SKEWED, js.Sectioning(), 1, target=Total()),)
    meant = [job.design().warnings[0].split()[-1] for job in jobs]
    assert meant == ["min_time?", "min_time?", "update?"]


def test_attributes_that_a_rule_reads_or_that_resemble_nothing_get_no_warning():
    def decide(self, look):
        return look.time > self.batch * self.observe(2), look.half_width

    assert not design_of(decide=decide, batch=5, observe=lambda s, x: x, author="x").warnings
    assert not design_of(min_time=5, min_times=[5, 10]).warnings


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"decide": lambda s, look: js.Decision(True)}, "in one way"),
        ({"decide": lambda s, look: js.Decision(True, low=0)}, "both ends"),
        ({"decide": lambda s, look: js.Decision(True, 1, low=0, high=1)}, "in one way"),
        ({"decide": lambda s, look: js.Decision(True, offset=1, low=0, high=1)}, "in one way"),
        ({"decide": Range.decide}, "needs Mine.sections"),
        ({"decide": Range.decide, "sections": 1}, "Mine.sections must be"),
        ({"decide": Range.decide, "sections": 4, "variance": js.BatchMeans()}, "leave variance"),
        ({"observe": lambda s, state, value, duration: state}, "never be called"),
        ({"observe": lambda s, state, value: state, "step": Johnson.step}, "never be called"),
        ({"observe": Johnson.observe, "step": Johnson.step}, r"define init\(self\)"),
        ({"init": lambda s, key: 0, "step": Johnson.step}, "takes no key"),
        (
            {"init": Johnson.init, "observe": lambda s, *_: (1, 2), "step": Johnson.step},
            "Mine.observe must return",
        ),
    ],
)
def test_mistakes_are_named(members, message):
    with pytest.raises((TypeError, ValueError), match=message):
        design_of(**members)
