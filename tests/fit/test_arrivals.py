import numpy as np
import pytest

from jaxq import fit

HOUR, DAY = 3600, 86_400


def office_hours(per_day):
    """Forty days, open from 8:10 to 17:00, with a rate that swings fourfold."""
    rng = np.random.default_rng(0)
    times = rng.uniform(0, 40 * DAY, 180 * per_day)
    hours = times % DAY / HOUR
    return times[(hours > 8 + 1 / 6) & (hours < 17) & (rng.random(times.size) < 0.6 + 0.4 * np.sin(hours))]


def test_counts_start_on_multiples_of_the_interval():
    result = fit.arrivals([250.0, 70.0, 119.9, 120.0], 60)
    assert (result.starts.tolist(), result.counts.tolist()) == ([60, 120, 180, 240], [2, 1, 0, 1])
    np.testing.assert_allclose(result.rates, np.array([2, 1, 0, 1]) / 60)
    assert np.isnan(result.dispersion)
    assert not result.overdispersed


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("per_day", [1000, 5000])
@pytest.mark.parametrize("interval", [300, HOUR, DAY])
@pytest.mark.parametrize("clock", [1e-6, 1, 60])
def test_a_daily_pattern_is_not_mistaken_for_bursts(per_day, interval, clock):
    result = fit.arrivals(9e8 + np.floor(office_hours(per_day) / clock) * clock, interval)
    assert result.dispersion == pytest.approx(1, abs=0.3)


@pytest.mark.parametrize("size", [3, 200])
def test_batches_draw_a_warning(size):
    times = np.repeat(np.random.default_rng(0).uniform(0, DAY, 30_000 // size), size)
    with pytest.warns(UserWarning, match="optimistic"):
        result = fit.arrivals(times, 900)
    assert result.overdispersed
    assert result.dispersion == pytest.approx(size, rel=0.25)


@pytest.mark.parametrize(
    ("times", "interval", "message"),
    [
        ([], 60, "shape"),
        ([1.0, np.nan], 60, r"timestamps\[1\]"),
        ([1.0], 0, "interval is 0"),
        ([0.0, 1e12], 60, "limit"),
        (np.array(["2024-01-01"], "datetime64[ns]"), 60, "seconds"),
    ],
)
def test_bad_input_names_the_cause(times, interval, message):
    with pytest.raises(ValueError, match=message):
        fit.arrivals(times, interval)
