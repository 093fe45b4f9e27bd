import math

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from jaxq import fit


def coxian_moments(distribution):
    """k!·α·(-M)^-k·1 from the Coxian's own parameters."""
    rates, onward = np.asarray(distribution.rates), np.asarray(distribution.continue_probs)
    inverse = np.linalg.inv(np.diag(rates) - np.diag(rates[:-1] * onward, 1))
    return np.array([math.factorial(k) * np.linalg.matrix_power(inverse, k)[0].sum() for k in (1, 2, 3)])


def sample_moments(samples):
    return np.array([np.mean(np.asarray(samples, dtype=float) ** k) for k in (1, 2, 3)])


def reachable(samples, n):
    """The bounds of Bobbio, Horváth and Telek on the moments of n acyclic phases."""
    m1, m2, m3 = sample_moments(samples)
    n2, n3 = m2 / m1**2, m3 / (m1 * m2)
    if n2 < (n + 1) / n:
        return False
    lower, upper = (n + 1) / n * n2, math.inf
    if n2 < (n + 4) / (n + 1):
        p = (n + 1) * (n2 - 2) / (3 * n2 * (n - 1))
        p *= -2 * math.sqrt(n + 1) / math.sqrt(4 * (n + 1) - 3 * n * n2) - 1
        a = (n2 - 2) / (p * (1 - n2) + math.sqrt(p**2 + p * n * (n2 - 2) / (n - 1)))
        lower = ((3 + a) * (n - 1) + 2 * a) / ((n - 1) * (1 + a * p))
        lower -= 2 * a * (n + 1) / (2 * (n - 1) + a * p * (n * a + 2 * n - 2))
    if n2 <= n / (n - 1):
        upper = 2 * (n - 2) * (n * n2 - n - 1) * math.sqrt(1 + n * (n2 - 2) / (n - 1))
        upper = (upper + (n + 2) * (3 * n * n2 - 2 * n - 2)) / (n**2 * n2)
    return lower <= n3 <= upper


@pytest.mark.parametrize("family", ["gamma", "lognormal", "weibull", "uniform"])
def test_three_moments_take_the_fewest_phases_that_theory_allows(family):
    random = np.random.default_rng(1)
    for _ in range(40):
        shape = random.uniform(0.35, 2.0)
        samples = {
            "gamma": random.gamma(shape**3, size=200),
            "lognormal": random.lognormal(0, shape, 200),
            "weibull": random.weibull(shape, 200),
            "uniform": random.uniform(0, 1, 200) ** (2 * shape),
        }[family]
        result = fit.moments(samples)
        fewest = next((n for n in range(2, 11) if reachable(samples, n)), None)
        if fewest is None:
            assert result.moments_matched < 3
        else:
            assert (result.moments_matched, result.distribution.phases) == (3, fewest)
            np.testing.assert_allclose(
                coxian_moments(result.distribution), sample_moments(samples), rtol=1e-8
            )


@given(st.lists(st.just(0.0) | st.floats(1e-3, 1e4), min_size=2, max_size=30), st.integers(2, 12))
def test_the_moments_claimed_are_matched(samples, max_phases):
    assume(any(samples))
    result = fit.moments(samples, max_phases=max_phases)
    k = result.moments_matched
    assert result.distribution.phases <= max_phases
    assert k >= 2 or np.var(samples) / np.mean(samples) ** 2 < 1 / max_phases
    np.testing.assert_allclose(
        coxian_moments(result.distribution)[:k], sample_moments(samples)[:k], rtol=1e-8
    )


@pytest.mark.parametrize(("samples", "phases"), [([1, 3], 4), ([1, 4], 3), ([0, 0, 5], 2), ([0, 2], 1)])
def test_two_moments_are_the_fallback(samples, phases):
    result = fit.moments(samples, max_phases=5)
    assert (result.moments_matched, result.distribution.phases) == (2, phases)
    assert "three would need more than 5" in result.note
    np.testing.assert_allclose(coxian_moments(result.distribution)[:2], sample_moments(samples)[:2])


def test_samples_with_exponential_moments_get_one_phase():
    low, high = 2 - math.sqrt(2), 2 + math.sqrt(2)  # the Gauss-Laguerre rule has moments 1, 2 and 6
    samples = [low] * 1_136_689 + [high] * 195_025  # its weights, to 12 digits
    result = fit.moments(samples)
    assert (result.moments_matched, result.distribution.phases) == (3, 1)


def test_constant_samples_say_that_only_the_mean_is_matched():
    result = fit.moments([7.0] * 5)
    assert (result.moments_matched, result.distribution.phases) == (1, 10)
    assert coxian_moments(result.distribution)[0] == pytest.approx(7.0)
    assert "Only the mean" in result.note


@pytest.mark.parametrize("unit", [1e-150, 1e150])
def test_the_time_unit_only_scales_the_rates(unit):
    samples = np.array([1.0, 1.0, 2.0, 2.0, 3.0, 4.0, 7.0, 28.0])
    scaled, plain = fit.moments(samples * unit).distribution, fit.moments(samples).distribution
    np.testing.assert_allclose(scaled.rates * unit, plain.rates)


@pytest.mark.parametrize(
    ("samples", "message"),
    [
        ([], "at least 2"),
        ([1.0], "at least 2"),
        ([[1.0, 2.0]], "shape"),
        ([1.0, -2.0], r"samples\[1\] is -2"),
        ([np.nan, 2.0], r"samples\[0\] is nan"),
        ([1.0, np.inf], "finite"),
        ([0.0, 0.0], "all 0"),
    ],
)
def test_bad_samples_are_named(samples, message):
    with pytest.raises(ValueError, match=message):
        fit.moments(samples)
