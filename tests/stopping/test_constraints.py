"""`select` with `subject_to`."""

import functools
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxstop as js
from bench.coverage import constraints

pytestmark = pytest.mark.filterwarnings("error::jaxstop.JaxstopWarning")
EPS, ENOUGH = {"cost": 1, "service": 0.02}, {"service": (">=", 0.8)}


def day(staff, seed):
    """The mean service is 0.1 × staff, and the mean wait is 12 − staff."""
    noise = np.random.default_rng([seed, staff]).normal(size=3)
    return {
        "cost": 100 * staff,
        "service": 0.1 * staff + 0.05 * noise[0],
        "wait": 12 - staff + 0.3 * noise[1],
        "bill": staff + 0.3 * noise[2],
        "hours": 0.1 * staff + np.array([0, -0.1]) + 0.05 * noise[0],
    }


def choose(staff=(6, 7, 9, 10), model=day, **arguments):
    levels = {count: functools.partial(model, count) for count in staff}
    return js.select(levels, **{"eps": EPS, "subject_to": ENOUGH, "minimize": True} | arguments)


def standings(table):
    return {row["scenario"]: row["standing"] for row in table._records() if row["standing"]}


def test_the_cheapest_feasible_scenario_is_chosen_quickly():
    table = choose()
    assert (table.best, table.converged, table.contenders) == ("9", True, ["9"])
    expected = {"6": "infeasible", "7": "infeasible", "9": "chosen", "10": "beaten"}
    assert standings(table) == expected
    assert len(table.data["seed"]) < 200
    assert (table["9"].value, table["9"].interval) == (900, (900, 900))
    assert (table["7: service"].side, table["9: service"].side) == ("below", "above")
    assert "'9' has the smallest mean of 'cost' among the scenarios with service >= 0.8" in str(
        table
    )


def test_a_cost_that_differs_by_rounding_alone_is_fixed():
    def model(staff, seed):
        shares = np.random.default_rng(seed).dirichlet(np.ones(50))
        return day(staff, seed) | {"cost": sum(100 * staff * shares)}

    table = choose(model=model)
    assert len(set(table.data["cost"])) > 4 and len(table.data["cost"]) < 200
    assert table.best == "9"


def test_a_fixed_output_at_its_limit_meets_it_despite_rounding():
    def model(staff, seed):
        return day(staff, seed) | {"cost": staff * 0.1}

    eps, limit = {"cost": 0.01, "bill": 0.5}, {"cost": ("<=", 0.3)}
    table = choose((2, 3, 4), model, eps=eps, subject_to=limit, minimize=False)
    assert table.best == "3" and "equal to 0.3" in str(table)


def test_a_constraint_that_was_left_open_is_not_called_too_near():
    limits = ENOUGH | {"wait": ("<=", 6)}
    table = choose((6, 9), eps=EPS | {"wait": 0.001}, subject_to=limits)
    assert "undecided about 6" in str(table) and "too near" not in str(table)


def test_none_is_feasible():
    table = choose((5, 6, 7))
    assert (table.best, table.contenders) == (None, [])
    assert set(standings(table).values()) == {"infeasible"}
    assert "No scenario was found to have service >= 0.8" in str(table)


@pytest.mark.parametrize(
    ("arguments", "best"),
    [
        ({"eps": EPS | {"wait": 0.1}, "subject_to": ENOUGH | {"wait": ("<", 2.5)}}, "10"),
        ({"minimize": False}, "10"),
        ({"minimize": False, "subject_to": {"service": [(">=", 0.65), ("<=", 0.95)]}}, "9"),
        ({"minimize": False, "output": "cost", "subject_to": ENOUGH | {"cost": ("<=", 900)}}, "9"),
        ({"eps": {"bill": 0.5, "service": 0.02}}, "9"),
        ({"eps": {"cost": 1, "hours": 0.02}, "subject_to": {"hours": (">=", 0.85)}}, "10"),
        ({"eps": {"cost": 1, "service": 0.03}, "relative": {"service": True}}, "9"),
    ],
)
def test_forms_of_constraint(arguments, best):
    assert choose(**arguments).best == best


def test_a_scenario_outlives_a_rival_whose_feasibility_is_open_and_is_not_run_meanwhile():
    def model(staff, seed):
        noise = np.random.default_rng([seed, staff]).normal()
        return {"cost": staff, "service": 0.76 + 0.2 * noise if staff == 2 else 0.9 + noise / 50}

    table = choose((2, 3), model)
    assert standings(table) == {"2": "infeasible", "3": "chosen"}
    assert table["3"].time < 40 and table["2"].time > 150


def test_a_cost_that_turns_out_to_vary_is_compared_again():
    early = set(js.replicate(functools.partial(day, 2), replications=30).data["seed"])

    def model(staff, seed):
        # The penalty comes in every run after the thirtieth, which makes 2 the dearer.
        late = seed not in early
        noise = np.random.default_rng([seed, staff]).normal(size=2)
        penalty = late * (5 * (staff == 2) + noise[1])
        return {"cost": staff + penalty, "service": 0.85 + 0.15 * noise[0]}

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", js.JaxstopWarning)  # The runs drift, and it may say so.
        table = choose((2, 3), model)
    assert table.best == "3" and "taken to be fixed" not in str(table)


def test_a_share_that_is_always_one_is_feasible_by_the_bound_on_an_unseen_event():
    def model(staff, seed):
        return {
            "cost": staff,
            "service": 1.0 if staff == 3 else np.random.default_rng(seed).random(),
        }

    table = choose((2, 3), model)
    assert table.best == "3" and 20 <= table["3"].time < 50
    assert table["3: service"].side == "above"


def test_at_a_cap_nothing_is_chosen():
    with pytest.warns(js.JaxstopWarning, match="No choice was made.*scenarios '8' and '9' still"):
        table = choose((6, 8, 9), eps=EPS | {"service": 0.001}, max_replications=50)
    assert (table.best, table.converged, table.contenders) == (None, False, ["8", "9"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"eps": 1}, "constraint on 'service' has no eps"),
        ({"eps": {"cost": 1}}, "constraint on 'service' has no eps"),
        ({"eps": {"service": 0.1}, "output": "cost"}, "no entry for 'cost'"),
        ({"eps": EPS | {"wait": 1}}, "Name the output to choose by"),
        ({"eps": EPS | {"wait": 1}, "output": "cost"}, "eps names 'wait'"),
        ({"subject_to": {"service": 0.8}}, "a relation and a limit"),
        ({"subject_to": {"service": ("==", 0.8)}}, "a relation and a limit"),
        ({"subject_to": {"service": (">=", np.nan)}}, "limit in subject_to"),
        ({"subject_to": [("service", ">=", 0.8)]}, "must be a dict"),
        ({"subject_to": {"service": [(">=", 0.9), ("<=", 0.8)]}}, "No value has"),
        ({"subject_to": None}, "Without subject_to"),
    ],
)
def test_bad_arguments_are_refused_before_any_run(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        choose(model=lambda staff, seed: pytest.fail("The model was run."), **arguments)


def test_an_unknown_output_is_refused_after_the_first_run():
    seeds = []

    def model(staff, seed):
        seeds.append(seed)
        return day(staff, seed)

    with pytest.raises(ValueError, match="returned no 'servce'"):
        choose(model=model, eps={"cost": 1, "servce": 1}, subject_to={"servce": (">=", 0)})
    assert len(seeds) == 1


def test_threads_a_checkpoint_and_a_saved_table_give_the_same(tmp_path):
    whole, path = choose((7, 8, 9)), tmp_path / "runs.jsonl"
    with ThreadPoolExecutor(2) as executor:
        assert str(choose((7, 8, 9), executor=executor, checkpoint=path)) == str(whole)
    # A kill leaves the first part of the file, with its last line torn.
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    assert str(choose((7, 8, 9), checkpoint=path)) == str(whole)
    whole.save(tmp_path / "table.npz")
    loaded = js.load(tmp_path / "table.npz")
    assert (str(loaded), loaded.best) == (str(whole), whole.best)


@pytest.mark.extended
def test_workers_and_dask_give_the_same():
    distributed = pytest.importorskip("distributed")
    expected = str(choose())
    assert str(choose(workers=2)) == expected
    with distributed.Client(n_workers=2, threads_per_worker=1, dashboard_address=None) as client:
        assert str(choose(executor=client)) == expected


@settings(max_examples=10)
@given(st.lists(st.sampled_from([5, 6, 10, 11, 12]), min_size=2, unique=True), st.booleans())
def test_a_clear_case_has_its_answer_in_any_order(staff, minimize):
    feasible = [count for count in staff if count > 8]
    best = (min if minimize else max)(feasible, default=None)
    assert choose(staff, minimize=minimize).best == (best and str(best))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxstop.JaxstopWarning")
@pytest.mark.parametrize("case", constraints.CASES, ids=lambda case: case.name)
def test_hard_cases_are_chosen_rightly(case):
    right = [case.is_right(case.choose(seed).best) for seed in range(1000, 1200)]
    assert np.mean(right) >= 0.94
