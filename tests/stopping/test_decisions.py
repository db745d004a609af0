"""Thresholds and `select`, on the host and in the engine."""

import contextlib
import functools
import json
import pickle

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxstop as js
from jaxstop.execution.job import Job
from jaxstop.execution.sampling import paths_between
from jaxstop.stopping.replication.seeds import Seeds

pytestmark = pytest.mark.filterwarnings("error::jaxstop.JaxstopWarning")
NORMAL, SEEDS = js.IID(stats.norm()), Seeds(0)
MEANS = np.array([0.0, 0.4, 0.1, -1])
SYSTEMS = js.IID(lambda key: MEANS + jax.random.exponential(key, (4,)) - 1, truth=MEANS)


def replaying(values, calls=None):
    """A model whose runs are these."""
    place = {SEEDS[i]: i for i in range(len(values))}

    def model(seed):
        if calls is not None:
            calls.add(place[seed])
        return values[place[seed]]

    return model


def path_of(model, count, seed=0):
    job = Job(model, js.FixedSample(count), 1, seed=seed)
    return paths_between(job.design(most_lanes=1), 0, count, count)[0][0].values


def first_exit(x, level, eps):
    """The definition, in plain NumPy: the number of runs and the half-width."""
    for n in (n for n in range(20, len(x)) if n % max(2 ** (n.bit_length() - 8), 1) == 0):
        skewness, u = stats.skew(x[:n]) / n**0.5, n / 20
        plain = stats.t.ppf(0.975, n - 1) * stats.sem(x[:n]) * (1 + 7 / n)
        plain *= (1 + (1 + 1.959964**2) * (1.3 * skewness) ** 2) / 1.959964
        final, early = plain * 2.053749, plain * np.sqrt((1 + 1 / u) * np.log((u + 1) / 0.02**2))
        early *= 1 + 2 / u**2
        if abs(skewness) <= 0.5 and (final < eps or early < abs(x[:n].mean() - level)):
            return n, final if final < eps else early
    raise AssertionError


@pytest.mark.extended
@pytest.mark.parametrize(("level", "side"), [(-0.5, "above"), (0.6, "below"), (0.02, None)])
def test_every_door_stops_at_a_threshold_where_the_definition_does(level, side):
    rule, x = js.Auto(independent=True, threshold=level), path_of(NORMAL, 1000)[:, 0]
    monitor = pickle.loads(pickle.dumps(js.Monitor(rule, eps=0.12)))
    monitor.update(x)
    table = js.replicate(replaying(x), eps=0.12, threshold=level)
    for found in (js.run(NORMAL, rule, eps=0.12), monitor.estimate, table[0]):
        assert (found.time, found.half_width) == pytest.approx(first_exit(x, level, 0.12), 1e-5)
        assert found.side == side
        assert f"{side or 'too near to tell from'} {level}" in str(found)
    assert json.loads(table.to_json())[0]["side"] == side


@pytest.mark.extended
def test_looking_many_times_keeps_the_coverage_at_the_threshold():
    (row,) = js.coverage(NORMAL, js.Auto(independent=True, threshold=0), eps=0.1, replications=4000)
    assert row.coverage == pytest.approx(0.957, abs=0.013)


@pytest.mark.extended
@pytest.mark.parametrize("independent", [False, True])
def test_a_quantile_clears_a_threshold_in_ranks(independent):
    # Nothing lies between 1 and 100, so no multiple of the plain half-width would do.
    x = np.random.default_rng(0).random(30_000)
    x += 100 * (x > 0.53)
    monitor = js.Monitor(
        js.Auto(independent=independent, threshold=50), eps=1e-4, target=js.Quantile(0.5)
    )
    monitor.update(x)
    found = monitor.estimate
    assert (
        found.side == "below"
        and (0.5 - np.mean(x[: int(found.time)] > 50)) * 2 * found.time**0.5 > 3
    )


def test_no_side_is_named_before_the_stop():
    monitor = js.Monitor(js.Auto(independent=True, threshold=-9), eps=0.12)
    monitor.update(np.random.default_rng(0).normal(size=10))
    assert monitor.estimate.side is None and "undecided" in str(monitor.estimate)


def test_an_event_that_never_comes_is_below_a_threshold():
    found = js.replicate(lambda seed: {"late": False}, eps=0.001, threshold={"late": 0.05})["late"]
    assert (found.side, found.time) == ("below", np.ceil(np.log(0.005) / np.log(0.95)))


def pair(shift, seed):
    return np.random.default_rng(seed).normal(0, 30) + shift * np.random.default_rng(
        [seed, 1]
    ).normal(1, 1)


def test_only_the_differences_are_waited_for():
    scenarios = {"a": functools.partial(pair, 0), "b": functools.partial(pair, 1)}
    table = js.replicate(scenarios, eps=0.01, threshold=0, differences_only=True)
    assert [row.side for row in table] == [None, None, "above"] and table[2].time < 60
    assert table.converged and table["a"].half_width > 5


@pytest.mark.extended
def test_a_rare_difference_is_waited_for():
    def rare(chance, seed):
        return np.random.default_rng(seed).random() < chance

    scenarios = {"a": functools.partial(rare, 0.01), "b": functools.partial(rare, 0.02)}
    found = js.replicate(scenarios, eps=0.005, differences_only=True)["b - a"]
    assert found.converged and abs(found.value - 0.01) < 4 * found.standard_error


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: js.replicate(abs, eps=1, differences_only=True), "two or more scenarios"),
        (lambda: js.replicate(abs, eps=1, threshold={"late": 1}), "threshold names 'late'"),
        (lambda: js.Auto(threshold=np.nan), "threshold must be"),
        (lambda: js.select({"a": abs}, eps=1), "2 to 1,000"),
        (
            lambda: js.select(dict.fromkeys("ab", lambda s: {"x": s, "y": s}), eps=1),
            "Name the output to choose by",
        ),
        (lambda: js.coverage(SYSTEMS, eps=1, target=js.Best()), "independent=True"),
        (lambda: js.coverage(SYSTEMS, js.Sectioning(), eps=1, target=js.Best()), "KimNelson"),
        (lambda: js.coverage(SYSTEMS, js.KimNelson(), eps=1), r"target=Best\(\)"),
        (lambda: js.coverage(NORMAL, js.KimNelson(), eps=1, target=js.Best()), "two or more"),
        (lambda: js.run(SYSTEMS, js.KimNelson(), eps=1, target=js.Best()), "use select"),
    ],
)
def test_a_mistake_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def kim_nelson(x, delta, pilot=20):
    """As published: the choice, and the number of runs in all."""
    k = x.shape[1]
    h2 = (pilot - 1) * ((0.1 / (k - 1)) ** (-2 / (pilot - 1)) - 1)
    variances = (x[:pilot, :, None] - x[:pilot, None]).var(0, ddof=1)
    alive, r, cost = list(range(k)), pilot, k * pilot
    while True:
        means, room = x[:r].mean(0), np.maximum(h2 * variances / (2 * delta * r) - delta / 2, 0)
        alive = [i for i in alive if all(means[i] >= means[j] - room[i, j] for j in alive)]
        if len(alive) == 1:
            return alive[0], cost
        r, cost = r + 1, cost + len(alive)


@pytest.mark.extended
def test_the_engine_chooses_as_the_paper_and_select_do():
    rules = [js.KimNelson(), js.Auto(independent=True)]
    for seed, minimize in enumerate([False, True, False]):
        x, best = path_of(SYSTEMS, 1500, seed), js.Best(minimize=minimize)
        paper, ours = js.coverage(SYSTEMS, rules, eps=0.3, target=best, replications=1, seed=seed)
        chosen, cost = kim_nelson(-x if minimize else x, 0.3)
        assert (paper.estimates[0], paper.mean_cost) == (MEANS[chosen], cost)
        calls = [set() for _ in MEANS]
        scenarios = dict(enumerate(map(replaying, x.T, calls)))
        table = js.select(scenarios, eps=0.3, minimize=minimize)
        assert (ours.estimates[0], ours.mean_cost) == (
            MEANS[int(table.best)],
            len(table.data["seed"]),
        )
        # No scenario is run once it is out.
        assert [max(made) + 1 for made in calls] == [row.time for row in table]
        assert [row.value for row in table] == pytest.approx(
            [column[: int(row.time)].mean() for column, row in zip(x.T, table, strict=True)]
        )


@pytest.mark.extended
def test_a_system_just_eps_behind_is_a_wrong_choice():
    (row,) = js.coverage(SYSTEMS, js.KimNelson(), eps=0.3, confidence=0.5, target=js.Best())
    assert 0 < row.coverage == np.mean(row.estimates == 0.4) < 1


def noisy(mean, seed):
    return {"cost": np.random.default_rng([seed, int(10 * mean)]).normal(mean), "ward": "a"}


LEVELS = {f"level {mean}": functools.partial(noisy, mean) for mean in (1, 1.4, 50)}


def test_a_cap_names_those_still_in_and_a_checkpoint_goes_on(tmp_path):
    settings = {"eps": 0.001, "output": "cost", "minimize": True, "checkpoint": tmp_path / "runs"}
    with pytest.warns(
        js.JaxstopWarning, match="max_replications with scenarios 'level 1' and 'level 1.4'"
    ):
        table = js.select(LEVELS, **settings, max_replications=30)
    assert (table.best, table.contenders, table.converged) == (None, [*LEVELS][:2], False)
    assert "out after 20" in str(table)
    table = js.select(LEVELS, **settings)
    assert str(table) == str(js.select(LEVELS, **settings | {"checkpoint": None}))
    table.save(tmp_path / "table")
    assert js.load(tmp_path / "table").best == table.best == "level 1" and table.converged


@pytest.mark.extended
def test_the_choice_does_not_depend_on_the_workers():
    assert str(js.select(LEVELS, eps=0.2, workers=2)) == str(js.select(LEVELS, eps=0.2))


@pytest.mark.extended
@given(st.sampled_from([0, 1e-3, 7]), st.sampled_from([1e-150, 1, 1e150]), st.integers(0, 99))
def test_ties_and_constant_differences_end(lead, scale, seed):
    def model(shift, seed):
        return scale * (shift + np.random.default_rng(seed).normal())

    scenarios = {"a": functools.partial(model, 0), "b": functools.partial(model, lead)}
    with contextlib.nullcontext() if lead else pytest.warns(match="same value in every run"):
        table = js.select(scenarios, eps=0.5 * scale, seed=seed)
    assert table.best == ("b" if lead else "a") and table[0].time == 200


@pytest.mark.extended
def test_constant_outputs_end_and_a_rare_loss_is_waited_for():
    with pytest.warns(js.JaxstopWarning, match="same value throughout"):
        assert js.select({"a": lambda seed: 3, "b": lambda seed: 4}, eps=0.1).best == "b"
    risky = {
        "safe": lambda seed: 3,
        "risky": lambda s: 4 - 500 * (np.random.default_rng(s).random() < 0.01),
    }
    with pytest.warns(js.JaxstopWarning, match="^In scenario 'safe', the output is constant"):
        assert js.select(risky, eps=1).best == "safe"


@pytest.mark.parametrize("size", [True, 1000.0])
def test_a_scenario_that_has_not_varied_is_waited_for_though_its_rival_has(size):
    steady = size * np.random.default_rng(0).normal(0.01, 0.003, 2000)
    events = (np.random.default_rng(1).random(2000) < 0.04) & (np.arange(2000) > 40)
    risky = [size if event else type(size)() for event in events]
    scenarios = {"risky": replaying(risky), "steady": replaying(steady)}
    assert js.select(scenarios, eps=0.01 * size, minimize=True).best == "steady"


def test_a_stock_that_has_not_yet_run_out_does_not_win_by_that():
    demand = np.random.default_rng(0).normal(100, 20, 5000)
    demand[:60] = demand[:60].clip(max=129)
    costs = {q: np.maximum(q - demand, 49 * (demand - q)) for q in (130, 140)}
    choice = js.select({q: replaying(x) for q, x in costs.items()}, eps=5, minimize=True)
    assert choice.best == "140"


def test_a_scenario_is_brought_back_if_the_winner_later_falls_behind_it():
    rng = np.random.default_rng(0)
    fails = (rng.random(5000) < 0.1) & (np.arange(5000) > 25)
    noise = rng.normal(0, [[1], [30], [1]], (3, 5000))
    costs = noise + np.array([10 + 100 * fails, 16 + 100 * fails, np.full(5000, 14)])
    scenarios = dict(zip("abc", map(replaying, costs), strict=True))
    choice = js.select(scenarios, eps=2, minimize=True)
    assert choice.best == "c" and choice["c"].value == pytest.approx(14, abs=0.3)


def test_a_steady_scenario_is_not_lost_to_a_rival_that_was_lucky_at_first():
    rng = np.random.default_rng(0)
    fails = rng.random((4, 10_000)) < 0.1
    fails[1, :25], fails[2:, [3, 9, 15]] = False, True
    costs = rng.normal([[10], [8], [8.5], [8.5]], 0.5, fails.shape) + fails * [
        [0],
        [60],
        [25],
        [25],
    ]
    scenarios = dict(zip(["safe", "lucky", "b", "c"], map(replaying, costs), strict=True))
    assert js.select(scenarios, eps=0.9, minimize=True).best == "safe"
    with pytest.warns(js.JaxstopWarning, match="No choice was made.*with scenarios? 'safe'"):
        js.select(scenarios, eps=0.9, minimize=True, max_replications=100)


def test_two_prices_wait_for_a_customer_who_takes_only_one():
    worth = np.random.default_rng(0).random(10_000)
    worth[:50] = worth[:50].round()
    sales = {"low": 10.0 * (worth > 0.5), "high": 10.2 * (worth > 0.53)}
    assert js.select({name: replaying(x) for name, x in sales.items()}, eps=0.1).best == "low"


def test_an_early_choice_says_what_it_may_have_missed():
    values = np.random.default_rng(0).normal(size=(2, 100)) + np.array([[0], [9]])
    choice = js.select(dict(zip("ab", map(replaying, values), strict=True)), eps=0.3)
    assert "can miss an event" in str(choice)
    assert "largest" not in str(choice[1:])


def test_a_checkpoint_says_which_runs_its_table_leaves_out(tmp_path):
    values = np.random.default_rng(0).normal(size=(3, 500)) + np.array([[0], [0.1], [-9]])
    path = tmp_path / "runs.jsonl"
    choice = js.select(dict(enumerate(map(replaying, values))), eps=0.2, checkpoint=path)
    runs = [int(row.time) for row in choice]
    assert f"{sum(runs) - 3 * min(runs)} later runs are left out" in str(js.load(path))
