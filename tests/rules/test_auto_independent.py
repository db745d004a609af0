import numpy as np
import pytest
from scipy import stats

import jaxstop as js
from bench.coverage.replications import CASES
from tests.reference import paths
from tests.reference.auto import stop_independent

RULE = js.Auto(independent=True)


@pytest.mark.extended
@pytest.mark.parametrize("case", CASES, ids=lambda case: f"{case.name} at {case.eps}")
def test_covers_at_a_bounded_cost(case):
    row = case.row(RULE)
    assert row.coverage >= 0.935
    assert row.mean_time <= max(30, (1.2 if case.eps == 0.1 else 2.3) * case.ideal_time(row))


@pytest.mark.parametrize(("eps", "relative"), [(0.9, False), (0.15, True)])
def test_stops_where_its_definition_does(eps, relative):
    model = js.IID(stats.lognorm(1))
    row = js.coverage(model, RULE, eps=eps, relative=relative, replications=20)[0]
    stops = [stop_independent(x, eps, relative) for x in paths.observations(model, 5000, 20)]
    assert row.times.tolist() == [stop.time for stop in stops]
    np.testing.assert_allclose(row.half_widths, [stop.half_width for stop in stops])


@pytest.mark.filterwarnings("ignore:.*repeats some of its own values")
def test_a_monitor_waits_for_variation_and_forecasts_its_stop():
    monitor = js.Monitor(RULE, eps=0.5)
    monitor.update([0.1 + 0.2, 0.3] * 50)
    assert (monitor.done, monitor.remaining) == (False, np.inf)
    pilot, monitor = stats.expon.ppf((np.arange(30) + 0.5) / 30), js.Monitor(RULE, eps=0.12)
    rng = np.random.default_rng(0)
    monitor.update(rng.permutation(pilot))
    forecast = 30 + monitor.remaining
    while not monitor.done:
        monitor.update(rng.permutation(pilot))
    assert monitor.estimate.time == pytest.approx(forecast, rel=0.08)


def test_what_it_does_not_serve_is_named():
    with pytest.raises(ValueError, match="no chains"):
        js.Auto(independent=True, chains=2)
    with pytest.raises(ValueError, match="no durations"):
        js.run(js.MM1(0.5), RULE, eps=1)
    with pytest.raises(ValueError, match="cannot estimate the target InterquantileRange"):
        js.run(js.IID(stats.norm()), RULE, eps=1, target=js.InterquantileRange())
