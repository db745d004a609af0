"""Faults that the judge must name, and sound output that it must leave alone."""

import pickle
import warnings

import jax
import numpy as np
import pytest
from scipy import signal, stats

import jaxstop as js
from jaxstop.inference.run_summary import ROOM

pytestmark = pytest.mark.filterwarnings("ignore::jaxstop.JaxstopWarning")
NOISE = np.random.default_rng(0).normal(size=300_000)
RISE = np.linspace(0, 1, 1024)


def trusted(draw, runs, **settings):
    rng = np.random.default_rng(1)
    return np.mean([js.analyze(draw(rng), **settings).converged for _ in range(runs)])


def monitored(values, rule=js.Auto(), eps=1e-9, **settings):  # noqa: B008
    monitor = js.Monitor(rule, eps=eps, **settings)
    for chunk in np.array_split(values, 7):
        monitor.update(chunk)
    return monitor


@pytest.mark.extended
@pytest.mark.parametrize("chains", [2, 4, 8, 32])
def test_a_drift_that_all_chains_share_is_seen(chains):
    assert trusted(lambda rng: rng.normal(size=(chains, 1024)) + 0.5 * RISE, 60) <= 0.05


@pytest.mark.extended
def test_a_shared_drift_is_named_and_sound_chains_are_seldom_doubted():
    assert js.analyze(NOISE[:8192].reshape(8, -1) + 0.5 * RISE).note == "the chains drift together"
    assert trusted(lambda rng: rng.normal(size=(8, 1024)), 200) >= 0.98


def test_one_drifting_chain_is_not_hidden_by_the_others():
    x = NOISE[:8192].reshape(8, -1).copy()
    x[5] += RISE - 0.5
    assert js.analyze(x).note == "one chain drifts"


def test_a_start_that_fades_as_a_power_widens_the_interval_and_an_exponential_does_not():
    time, rng = np.arange(1.0, 20_001), np.random.default_rng(2)

    def intervals(start):
        found = [js.analyze(rng.normal(size=len(time)) + start) for _ in range(50)]
        return np.array([(abs(e.value) <= e.half_width, e.half_width) for e in found]).T

    assert intervals(6 / np.sqrt(time))[0].mean() > 0.85
    assert np.median(intervals(6 * 0.99**time)[1]) < 1.3 * 1.96 / np.sqrt(len(time))


@pytest.mark.extended
@pytest.mark.parametrize("where", ["late", "last chain", "after a deletion"])
def test_a_monitor_tests_the_whole_of_every_chain(where):
    x = NOISE[:200_000].reshape(-1, 4).copy()
    heavy = {"late": np.s_[30_000:], "last chain": np.s_[:, 3], "after a deletion": np.s_[:]}[where]
    x[heavy] /= NOISE[:99_999:-1].reshape(-1, 4)[heavy]
    if where == "after a deletion":
        x[:100] += 1e9
    monitor = monitored(x, chains=4)
    assert (monitor.estimate.status, monitor.remaining) == ("heavy_tails", np.inf)
    assert monitor.estimate.warmup > 0 or where != "after a deletion"
    assert "more needed" not in str(monitor.estimate)


@pytest.mark.extended
def test_a_fault_that_holds_a_monitor_up_is_warned_of_once():
    with warnings.catch_warnings(record=True, action="always") as caught:
        monitor = monitored(np.zeros(70_000))
    assert (len(caught), monitor.done, monitor.estimate.status) == (1, False, "zero_variance")
    early = monitored(np.zeros(500)).estimate
    assert (early.status, early.note) == ("running", "the output is constant")


@pytest.mark.extended
def test_auto_waits_for_what_a_longer_run_clears():
    x = signal.lfilter([1], [1, -0.9], NOISE.reshape(-1, 4)[:20_000], axis=0)
    x[:1024, 0] += 8 * (RISE - 0.5)
    whole, cut = js.Monitor(eps=9, chains=4), monitored(x, eps=9, chains=4)
    whole.update(x)
    assert whole.estimate == cut.estimate and cut.estimate.converged
    assert js.analyze(x[: int(cut.estimate.cost / 4)]).converged


@pytest.mark.extended
def test_a_long_monitor_stays_small_and_keeps_its_evidence_through_a_pickle():
    monitor = monitored(NOISE / NOISE[::-1] ** 3)
    assert len(stored := pickle.dumps(monitor)) < 8 * 2.5 * ROOM
    assert pickle.loads(stored).estimate == monitor.estimate


def test_a_bad_ending_in_one_section_or_in_all_is_seen():
    x, rule = NOISE[:40_000].reshape(-1, 10), js.FixedSample(4000, sections=10)
    assert monitored(x, rule, chains=10).estimate.converged
    # Sections that all end high agree, so their interval is as narrow as before.
    found = monitored(x + 0.6 * (np.arange(4000) >= 3760)[:, None], rule, chains=10).estimate
    assert found.note == "the last values are far from the rest"


def test_sections_that_are_copies_are_named():
    x = np.tile(NOISE[:10_000].reshape(-1, 2), 2)
    found = monitored(x, js.FixedSample(5000, sections=4), chains=4).estimate
    assert found.status == "not_independent"


@pytest.mark.parametrize(
    "arrange",
    [
        lambda x: np.tile(x, 4),
        lambda x: np.repeat(x, 4),
        lambda x: np.random.default_rng(0).permutation(np.tile(x, 4)),
        lambda x: np.tile(x, (4, 1)),
    ],
    ids=["in turn", "side by side", "shuffled", "matrix"],
)
def test_copied_replications_add_no_precision(arrange):
    found = js.analyze(arrange(NOISE[:10]), independent=True)
    assert (found.status, found.note) == ("not_independent", "the values repeat")
    assert found.half_width == pytest.approx(stats.t.ppf(0.975, 9) * stats.sem(NOISE[:10]))


def test_two_workers_of_four_that_share_their_seeds_are_noticed():
    x = NOISE[np.r_[:20, 10:20, 20:30]]
    assert js.analyze(x, independent=True).note == "the values repeat"


def test_a_run_that_begins_again_is_named_but_a_timer_is_not():
    assert monitored(np.tile(NOISE[:1000], 100)).estimate.note == "the values repeat"
    assert js.analyze(NOISE[np.r_[:1000, :3000]]).status == "not_independent"
    ages = np.concatenate([np.arange(n) for n in np.random.default_rng(0).geometric(0.05, 3000)])
    assert js.analyze(ages).converged


@pytest.mark.parametrize(
    "draw",
    [lambda r: r.integers(10, size=40) / 7, lambda r: np.sqrt(r.poisson(9, 200))],
    ids=["sevenths", "roots"],
)
def test_ties_are_no_copies(draw):
    assert trusted(draw, 300, independent=True) >= 0.98


@pytest.mark.extended
@pytest.mark.parametrize("n", [20, 100, 1000])
def test_trusted_shares_cover(n):
    rng, events = np.random.default_rng(0), np.arange(n + 1)
    found = [js.analyze(rng.permutation(events[:-1] < k), independent=True) for k in events]
    good, value, reach = np.array([(e.converged, e.value, e.half_width) for e in found]).T
    for p in np.arange(0.02, 0.99, 0.01):
        chance = stats.binom.pmf(events, n, p) * good
        if chance.sum() > 0.05:
            assert chance @ (abs(value - p) <= reach) >= 0.94 * chance.sum()


def test_one_event_in_a_hundred_gets_the_exact_reach_and_no_trust():
    found = js.analyze(np.arange(100) == 40, independent=True)
    assert found.interval[1] == pytest.approx(stats.binomtest(1, 100).proportion_ci().high)
    assert found.status == "too_short"


@pytest.mark.extended
def test_students_interval_stays_where_it_is_sound_and_skewed_values_are_covered():
    rng, t = np.random.default_rng(3), stats.t.ppf(0.975, 19)
    found = [js.analyze(rng.normal(size=20), independent=True) for _ in range(500)]
    assert np.mean([np.isclose(e.half_width, t * e.standard_error) for e in found]) > 0.9
    found = [js.analyze(rng.lognormal(size=20), independent=True) for _ in range(2000)]
    hits = [abs(e.value - np.exp(0.5)) <= e.half_width for e in found if e.converged]
    # Student's covers 0.875 of these.
    assert np.mean(hits) > 0.95 - 4 * 0.006


@pytest.mark.parametrize("levels", [4, 300, 10**5])
def test_values_that_differ_in_their_last_digits_are_worth_no_more_than_their_number(levels):
    found = js.analyze(1.1 + 2.0**-52 * np.random.default_rng(0).integers(levels, size=2000))
    assert found.status == "zero_variance" if levels == 4 else found.effective_sample_size < 3000


@pytest.mark.parametrize("rule", [js.Auto(), js.Auto(independent=True)], ids=repr)
def test_tiny_values_are_not_constant(rule):
    x = 8e-173 * np.append(np.zeros(3), NOISE[:3000])
    monitor = js.Monitor(rule, eps=0.1)
    for value in x:
        monitor.update(value)
    assert monitor.estimate.converged and 0 < monitor.estimate.half_width < 1e-172


@pytest.mark.extended
def test_a_tiny_jax_model_is_not_constant():
    model = js.IID(lambda key: 8e-173 * jax.random.exponential(key))
    assert js.run(model, eps=0.1, relative=True).value == pytest.approx(8e-173, rel=0.2, abs=0)
    row = js.coverage(js.IID(stats.expon(scale=8e-173)), eps=0.1, replications=5)[0]
    assert not row.failures


@pytest.mark.extended
def test_a_jax_model_gets_the_same_tests():
    found = js.run(js.MM1(0.8, output="waiting_time"), js.ChowRobbins(min_time=500), eps=0.2)
    assert found.status == "not_independent"


def messages(model, **settings):
    with warnings.catch_warnings(record=True, action="always") as caught:
        js.replicate(model, **settings)
    return " ".join(str(warning.message) for warning in caught)


def test_a_message_names_the_real_cause():
    said = messages(lambda seed: 50 + (seed % 25 == 0), eps=0.3, max_replications=40)
    assert "rests on a few large values" in said and "had not reached the precision eps" not in said
    said = messages(lambda seed: seed % 7, eps=50, max_replications=10)
    assert "20 independent values" in said and "had not reached the precision eps" not in said
    said = messages(lambda seed: float(seed % 10**6 == 0), eps=0.01, max_replications=200)
    assert "rare event" in said and "seed" not in said


def _waits(steps):
    walk = np.cumsum(steps)
    return walk - np.minimum(np.minimum.accumulate(walk), 0)


@pytest.mark.parametrize(
    "x",
    [
        np.r_[0, np.tile(NOISE[:500], 30)],
        _waits(np.tile(NOISE[:1000] - 0.5, 50)),
        np.tile(np.random.default_rng(0).poisson(3, 700), 5),
        [NOISE[600 * i : 600 * i + 5000] for i in range(8)],
    ],
    ids=["after a start", "to within rounding", "counts", "shifted chains"],
)
def test_draws_that_are_used_again_are_named_wherever_they_stand(x):
    assert js.analyze(x).note == "the values repeat"


@pytest.mark.parametrize("rule", [js.Auto(), js.Auto(independent=True)], ids=repr)
def test_a_monitor_never_forgets_a_repeat(rule):
    monitor = js.Monitor(rule, eps=0.003)
    while not monitor.done:
        monitor.update(NOISE[:100_000])
    assert monitor.estimate.status == "not_independent"
    assert monitor.estimate.half_width == pytest.approx(1.96 / np.sqrt(100_000), rel=0.15)


def test_a_small_pool_of_seeds_is_named():
    table = js.replicate(lambda seed: NOISE[seed % 100], eps=0.1)
    assert table[0].note == "the values repeat"
    assert table[0].half_width == pytest.approx(0.2, rel=0.2)


@pytest.mark.parametrize(
    "draw",
    [
        lambda r: _waits(r.choice([-1, 1], 20_000, p=[0.95, 0.05])),
        lambda r: _waits(r.choice([-1, 1], 20_000, p=[0.7, 0.3])),
        lambda r: np.resize([3, 1, 4, 1, 5, 9, 2], 20_000) * (r.random(20_000) > 0.01),
        lambda r: np.sin(np.arange(20_000) * np.pi / 12) * (r.random(20_000) > 0.01),
        lambda r: r.negative_binomial(0.5, 0.1, 20_000),
    ],
    ids=["idle queue", "queue", "rota", "day", "counts"],
)
def test_discrete_output_has_neither_copies_nor_a_heavy_tail(draw):
    assert trusted(draw, 40) >= 0.95


def test_rounding_hides_no_heavy_tail():
    rng = np.random.default_rng(0)
    found = [js.analyze(np.floor(rng.pareto(1.1, 10_000))).status for _ in range(40)]
    assert found.count("heavy_tails") >= 36


@pytest.mark.parametrize("seed", range(20))
def test_a_chain_that_freezes_is_named(seed):
    x = signal.lfilter([1], [1, -0.5], np.random.default_rng(seed).normal(size=2000))
    assert js.analyze(np.r_[x, np.full(8000, x[-1])]).note == "the output has stopped moving"


def test_a_warm_up_does_not_do_away_with_short_chains_that_disagree():
    late = NOISE[2000:6000] + (np.arange(4000) >= 1000)
    assert js.analyze([NOISE[:1000], NOISE[1000:2000], late]).status == "chains_disagree"
    assert js.analyze([NOISE[:1000], NOISE[1000:2000], NOISE[2000:6000]]).converged


@pytest.mark.parametrize("jitter", [0, 1e-9])
@pytest.mark.parametrize("lively", [300, 1000])
def test_the_lively_start_of_a_chain_that_freezes_is_not_a_warm_up(lively, jitter):
    x = NOISE[:30_000].copy()
    x[lively:] = -2.5 + jitter * x[lively:]
    assert not js.analyze(x[:4000]).converged
    assert not monitored(x, eps=0.02).estimate.converged


def test_a_way_in_from_a_far_start_is_not_a_freeze():
    start = 1e9 * 0.9 ** np.arange(4000)
    assert trusted(lambda rng: rng.normal(size=4000) + start, 20) >= 0.9
    assert trusted(lambda rng: rng.poisson(5 + start), 20) >= 0.9


@pytest.mark.parametrize("held", [slice(200, 3800), slice(0, 3800), slice(3200, 4000)])
@pytest.mark.parametrize("target", [js.Mean(), js.Quantile(0.9)])
def test_a_long_hold_is_named_wherever_it_comes(held, target):
    x = NOISE[:4000].copy()
    x[held] = 0.15
    assert js.analyze(x, target=target).note == "the output has stopped moving"


@pytest.mark.extended
def test_many_short_chains_that_still_fall_together_are_not_settled():
    start, rng = 0.5 * np.exp(-np.arange(100) / 60), np.random.default_rng(3)
    found = [js.analyze(rng.normal(size=(200, 100)) + start, chain_axis=0) for _ in range(100)]
    assert np.mean([e.converged and abs(e.value) > e.half_width for e in found]) <= 0.05


@pytest.mark.parametrize("block", [NOISE[:7], NOISE[:24], 1.0 * (NOISE[:1000] > 2.5)])
def test_one_block_over_and_over_is_worth_that_block(block):
    found = js.analyze(np.tile(block, 50))
    assert found.status == "not_independent"
    assert found.standard_error >= block.std() / np.sqrt(len(block))
    assert monitored(np.tile(block, 50), eps=0.02).estimate.status != "converged"


def test_a_short_block_is_seen_in_a_long_run_and_a_plain_cycle_is_left_alone():
    assert monitored(np.tile(NOISE[:24], 6000)).estimate.status == "not_independent"
    for cycle in (np.sin(np.arange(24) * np.pi / 12), [1, 3, 2, 5, 4]):
        assert js.analyze(np.tile(cycle, 200)).converged
        assert monitored(np.tile(cycle, 30_000)).estimate.status == "running"


def test_a_heavy_tail_is_seen_among_mostly_zeros():
    def losses(tail):
        return lambda rng: (rng.random(200_000) < 0.02) * (1 + tail(rng))

    assert trusted(losses(lambda rng: rng.pareto(1.2, 200_000)), 20) <= 0.25
    assert trusted(losses(lambda rng: rng.lognormal(0, 1, 200_000)), 20) >= 0.9


def independence_sampler(rng, rate, n=10_000):
    """For Exp(1), with exponential proposals. Its mean has no variance if the rate is over 2."""
    proposals, levels = rng.exponential(1 / rate, n), np.log(rng.random(n))
    for i in range(1, n):
        if levels[i] >= (rate - 1) * (proposals[i] - proposals[i - 1]):
            proposals[i] = proposals[i - 1]
    return proposals


def test_a_sampler_that_sticks_in_its_tail_is_doubted():
    def chains(rate):
        return lambda rng: [independence_sampler(rng, rate) for _ in range(4)]

    assert trusted(chains(5), 20) <= 0.2
    assert trusted(chains(0.3), 20) >= 0.9


@pytest.mark.parametrize("digits", [1, 5])
def test_a_small_pool_of_seeds_is_seen_in_rounded_output(digits):
    def model(seed):
        return round(np.random.default_rng(seed % 20).exponential(100), digits)

    assert js.replicate(model, eps=10)[0].status == "not_independent"


@pytest.mark.extended
def test_long_chains_that_disagree_have_one_interval_however_they_arrive():
    x = NOISE[:160_000].reshape(16, -1).copy()
    x[0] *= 0.3
    found = monitored(x.T, chains=16).estimate
    assert found.status == "chains_disagree"
    assert found.half_width == pytest.approx(js.analyze(x).half_width, rel=0.05)


def test_a_short_chain_or_a_few_losses_raise_no_alarm():
    def chains(rng):
        return [signal.lfilter([1], [1, -0.8], rng.normal(size=n)) for n in (5000, 5000, 100)]

    assert trusted(chains, 40) >= 0.9
    rng = np.random.default_rng(0)
    losses = (rng.random((300, 100)) < 0.1) * rng.exponential(size=(300, 100))
    assert sum(js.analyze(x, independent=True).status == "heavy_tails" for x in losses) <= 3
