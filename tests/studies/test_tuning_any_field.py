"""`calibrate` on any numeric field, and the rules that it returns."""

import copy
import dataclasses
import pickle

import cloudpickle
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxstop as js
from jaxstop.rules.tuned import is_whole, numeric_fields, with_field

pytestmark = pytest.mark.filterwarnings("error::jaxstop.JaxstopWarning")
NORMAL, Z = js.IID(stats.norm()), stats.norm.ppf(0.975)


@dataclasses.dataclass(frozen=True)
class KnownSigma(js.Rule):
    """Runs (c·scale/eps)² standard normal values, so it covers if c·scale is 1.96 or more."""

    c: float = 1
    scale: float = 1
    min_time = 1

    def decide(self, look):
        n = (self.c * self.scale / look.tolerance) ** 2
        return js.Decision(look.time >= n, look.tolerance, next_check=n)


@dataclasses.dataclass(frozen=True)
class Reciprocal(KnownSigma):
    """It grows safer as c falls."""

    def decide(self, look):
        return KnownSigma(1 / self.c).decide(look)


@dataclasses.dataclass(frozen=True)
class Valley(KnownSigma):
    """It always covers, and is cheapest at c = 0.7."""

    def decide(self, look):
        return KnownSigma(2.5 + 2 * abs(self.c - 0.7)).decide(look)


# With 4,000 replications, the coverage's standard error is worth 1.5% of the critical value.
@pytest.mark.extended
@pytest.mark.parametrize(
    ("rule", "bounds", "best"),
    [
        (KnownSigma(), (1, 3), Z),
        pytest.param(KnownSigma(), (0.01, 100), Z, marks=pytest.mark.extended),
        pytest.param(Reciprocal(), (0.1, 2), 1 / Z, marks=pytest.mark.extended),
        pytest.param(Valley(), (-1, 3), 0.7, marks=pytest.mark.extended),
        pytest.param(KnownSigma(), (2.5, 4), 2.5, marks=pytest.mark.extended),
    ],
)
def test_it_finds_the_cheapest_value_and_compiles_no_new_engine(rule, bounds, best, compilations):
    js.coverage(NORMAL, dataclasses.replace(rule, c=1.5), eps=0.2, replications=2)
    compilations.clear()
    found = js.calibrate(NORMAL, rule, eps=0.2, vary="c", bounds=bounds)
    assert compilations == []
    assert found.value == pytest.approx(best, rel=0.06)
    assert found.rule == dataclasses.replace(rule, c=found.value)
    assert found.table[0].seed > 0 and not found.table[0].undercovers


def test_it_says_so_if_no_value_covers():
    with pytest.warns(js.JaxstopWarning, match=r"No c from 0.5 to 1.5 reaches .* At 1.[45]"):
        found = js.calibrate(NORMAL, KnownSigma(), eps=0.2, vary="c", bounds=(0.5, 1.5))
    assert (found.rule, found.value, found.table[0].undercovers) == (None, None, True)


@pytest.mark.extended
def test_a_whole_field_of_a_built_in_rule_gets_its_cheapest_value():
    model, study = js.IID(stats.lognorm(0.8)), {"eps": 0.2, "replications": 4000}
    found = js.calibrate(model, js.TwoStage(), vary="pilot", bounds=(5.0, 1000.0), **study)
    assert type(found.value) is int and found.rule == js.TwoStage(found.value)
    assert js.coverage(model, js.TwoStage(found.value * 2 // 3), **study)[0].coverage < 0.95


class Derived(js.Rule):
    streak = 2

    def __init__(self, c=1, weight=3):
        super().__init__(name="mine")
        self.c, self.weight, self.square = c, 2 * weight, c * c


@given(st.floats(-9, 9))
def test_what_the_constructor_derives_follows_the_field_and_nothing_else_changes(value):
    rule = Derived()
    rule.min_time = 50
    changed = with_field(rule, "c", value)
    assert vars(changed) == vars(rule) | {"c": value, "square": value * value}
    assert (rule.c, with_field(rule, "streak", 5).streak, rule.streak) == (1, 5, 2)


def test_the_fields_that_can_vary_and_which_of_them_are_whole():
    assert numeric_fields(js.Sectioning()) == ["min_time", "check_every", "sections", "beta"]
    assert numeric_fields(js.ThreeStage()) == ["pilot", "fraction"]
    assert {"c", "streak", "min_time"} <= set(numeric_fields(Derived()))
    assert is_whole(Derived(), "streak", (1, 9)) and is_whole(js.Sectioning(), "sections", (4.0, 9))
    assert not is_whole(Derived(), "streak", (1.0, 9)) and not is_whole(KnownSigma(), "c", (1, 3))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"rule": KnownSigma(), "vary": "cc"}, "vary must be .*'c' or 'scale'"),
        ({"rule": KnownSigma(), "vary": "c"}, r"bounds=\(low, high\)"),
        ({"rule": js.Sectioning(), "vary": "naive", "bounds": (0, 1)}, "vary must be"),
        ({"rule": js.Sectioning(), "vary": "sections", "bounds": (2, 9)}, "bounds includes 2"),
        (
            {"rule": js.TwoStage(), "vary": "pilot", "bounds": (5.2, 5.8)},
            "there is none within bounds",
        ),
    ],
)
def test_bad_input_is_named_before_any_compile(settings, message, compilations):
    with pytest.raises(ValueError, match=message):
        js.calibrate(NORMAL, eps=0.2, **settings)
    assert "jit(flat)" not in compilations


@dataclasses.dataclass(slots=True)
class Slotted(js.Rule):
    scale: float = 1


@pytest.mark.parametrize(
    ("rule", "field"),
    [(KnownSigma(), "scale"), (Slotted(), "scale"), (js.ChowRobbins(), "min_time")],
)
def test_a_rule_keeps_its_level_when_printed_compared_replaced_and_copied(rule, field):
    tuned, other = (rule._tuned({"_levels": (0.95, x)}) for x in (0.97, 0.98))
    assert repr(tuned) == f"{rule!r} at level 0.97" and isinstance(tuned, type(rule))
    assert tuned != rule != other != tuned
    replaced = dataclasses.replace(tuned, **{field: 7})
    assert (getattr(replaced, field), replaced._working_level(0.95)) == (7, 0.97)
    copies = copy.copy(tuned), copy.deepcopy(tuned), pickle.loads(cloudpickle.dumps(tuned))
    assert [repr(x) for x in copies] == [repr(tuned)] * 3 and copies[:2] == (tuned, tuned)
    assert tuned._tuned({"_levels": (0.95, 0.98)}) == other


def test_a_setting_that_is_no_field_of_a_dataclass_is_kept_in_the_same_way():
    tuned = with_field(KnownSigma(), "min_time", 40)
    assert repr(tuned) == "KnownSigma(c=1, scale=1) with min_time=40"
    assert tuned != KnownSigma() and dataclasses.replace(tuned, c=2).min_time == 40


@pytest.mark.extended
def test_a_calibrated_dataclass_has_its_own_row_in_a_table():
    @dataclasses.dataclass
    class Plain(js.Rule):
        min_time: float = 5

        def decide(self, look):
            return look.half_width < look.tolerance, look.half_width

    tuned = js.calibrate(NORMAL, Plain(), eps=0.3, vary="confidence").rule
    rules = [Plain(), tuned, dataclasses.replace(tuned, min_time=6)]
    plain, same, replaced = js.coverage(NORMAL, rules, eps=0.3, replications=4000)
    assert same.rule.startswith(f"{plain.rule} at level 0.9")
    assert plain.coverage < 0.93 < min(same.coverage, replaced.coverage)
