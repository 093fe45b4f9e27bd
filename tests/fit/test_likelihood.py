import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, optimize, stats

import jaxq
from jaxq import fit
from jaxq.fit import _phase_type
from jaxq.fit._observations import Observations


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def dense(coxian):
    rates, probs = np.asarray(coxian.rates), np.asarray(coxian.continue_probs)
    return np.diag(-rates) + np.diag(rates[:-1] * probs, 1)


def mean(coxian):
    return -np.linalg.inv(dense(coxian))[0].sum()


def test_a_coxian_is_recovered(rng):
    samples = rng.exponential(20, 30_000) + (rng.random(30_000) < 0.3) * rng.exponential(400, 30_000)
    found = fit.phase_type(samples).distribution
    np.testing.assert_allclose(found.rates, [1 / 20, 1 / 400], rtol=0.04)
    np.testing.assert_allclose(found.continue_probs, [0.3], rtol=0.04)
    assert mean(found) == pytest.approx(samples.mean(), rel=1e-9)


@pytest.mark.parametrize("shape", [1, 4])
def test_bic_finds_the_order_of_an_erlang(rng, shape):
    assert fit.phase_type(rng.gamma(shape, 50, 5000)).distribution.phases == shape


def test_quality_agrees_with_the_matrix_exponential(rng):
    samples = rng.lognormal(3, 1, 200)
    result = fit.phase_type(samples, phases=3)
    generator = dense(result.distribution)
    state = lambda times: np.array([linalg.expm(generator * t)[0] for t in times])
    likelihood = np.log(state(samples) @ -generator.sum(axis=1)).sum()
    assert result.log_likelihood == pytest.approx(likelihood, rel=1e-9)
    assert result.bic == pytest.approx(5 * np.log(200) - 2 * likelihood, rel=1e-9)
    assert result.ks_distance == pytest.approx(stats.kstest(samples, lambda t: 1 - state(t).sum(1)).statistic)
    assert repr(result).startswith("Fit(Coxian(rates=[")


def test_the_gradient_agrees_with_finite_differences(rng):
    bins = _phase_type._bins(Observations.of(rng.lognormal(0, 1, 300)))
    point = np.array([1.0, 0.2, 0.2, -1.0, 1.2, 0.9, 0.4])
    expected = optimize.approx_fprime(point, lambda p: _phase_type._loss(p, *bins)[0], 1e-7)
    np.testing.assert_allclose(_phase_type._loss(point, *bins)[1], expected, rtol=1e-3, atol=1e-3)


def test_coarse_rounding_is_allowed_for(rng):
    samples = np.round(rng.gamma(2, 1.5, 20_000))  # one in twenty is 0
    gamma = fit.parametric(samples).distribution
    assert (gamma.shape, gamma.rate) == pytest.approx((2, 1 / 1.5), rel=0.03)
    coxian = fit.phase_type(samples)
    assert coxian.distribution.phases == 2
    assert coxian.ks_distance < 0.01


def test_an_outlier_gets_a_phase_of_its_own(rng):
    result = fit.phase_type(np.append(rng.exponential(1, 500), 1e6))
    assert result.distribution.rates[-1] == pytest.approx(1e-6, rel=0.05)
    assert result.ks_distance < 0.05


def test_constant_samples():
    result = fit.phase_type([7.0] * 5, max_phases=4)
    np.testing.assert_allclose(result.distribution.rates, [4 / 7] * 4)
    assert "varies more" in result.note
    assert fit.parametric([7.0] * 5).distribution.value == 7


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.lists(st.just(0.0) | st.floats(1e-6, 1e6), min_size=2, max_size=12).filter(any))
def test_any_sample_keeps_its_mean(samples):
    result = fit.phase_type(samples, max_phases=3)
    assert mean(result.distribution) == pytest.approx(np.mean(samples), rel=1e-6)
    for each in (result, fit.parametric(samples)):
        assert np.isfinite(each.bic)
        assert 0 <= each.ks_distance <= 1


FAMILIES = [
    (jaxq.Exponential, stats.expon, (), lambda d: (1 / d.rate,)),
    (jaxq.Gamma, stats.gamma, (3.0,), lambda d: (d.shape, 1 / d.rate)),
    (jaxq.LogNormal, stats.lognorm, (0.8,), lambda d: (d.sigma, np.exp(d.mu))),
    (jaxq.Weibull, stats.weibull_min, (0.6,), lambda d: (d.shape, d.scale)),
]


@pytest.mark.parametrize(("kind", "law", "shapes", "read"), FAMILIES)
def test_parametric_agrees_with_scipy(rng, kind, law, shapes, read):
    samples = law.rvs(*shapes, scale=90, size=3000, random_state=rng)
    result, expected = fit.parametric(samples), law.fit(samples, floc=0)
    assert type(result.distribution) is kind
    assert read(result.distribution) == pytest.approx((*expected[:-2], expected[-1]), rel=1e-3)
    assert result.log_likelihood == pytest.approx(law.logpdf(samples, *expected).sum(), abs=1e-3)
    assert result.ks_distance == pytest.approx(stats.kstest(samples, law(*expected).cdf).statistic, abs=1e-4)


@pytest.mark.parametrize(("kind", "law", "shapes", "read"), FAMILIES)
def test_patience_agrees_with_scipy(rng, kind, law, shapes, read):
    limits, offered = law.rvs(*shapes, scale=90, size=2000, random_state=rng), rng.exponential(150, 2000)
    waits, abandoned = np.minimum(limits, offered), limits < offered
    data = stats.CensoredData.right_censored(waits, ~abandoned)
    result, expected = fit.patience(waits, abandoned, kind), law.fit(data, *shapes, floc=0, scale=90)
    assert read(result.distribution) == pytest.approx((*expected[:-2], expected[-1]), rel=1e-3)
    assert read(result.distribution) == pytest.approx((*shapes, 90), rel=0.15)
    times = np.sort(waits)[:-44]  # while √2000 remain
    estimate = stats.ecdf(data).sf.evaluate
    gaps = [np.abs(estimate(t) - law.sf(times, *expected)).max() for t in (times, times - 1e-12)]
    assert result.ks_distance == pytest.approx(max(gaps), abs=1e-3)


def test_those_who_never_queued_are_left_out(rng):
    limits, offered = rng.exponential(100, 5000), rng.exponential(40, 5000)
    waits, abandoned = np.round(np.minimum(limits, offered)), limits < offered
    assert fit.patience(waits, abandoned).samples == 5000
    result = fit.patience(np.append(waits, [0] * 500), np.append(abandoned, [True] * 500), "exponential")
    assert 1 / result.distribution.rate == pytest.approx(100, rel=0.07)
    assert "never queued" in result.note


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fit.phase_type([1.0, -1.0]), r"samples\[1\] is -1"),
        (lambda: fit.phase_type([1.0, 2.0], phases=0), "phases is 0"),
        (lambda: fit.parametric([1.0, 2.0], "pareto"), "one of Exponential"),
        (lambda: fit.parametric([2.0, 2.0], "gamma"), "two different times"),
        (lambda: fit.patience([1.0, 2.0], [False, False]), "nobody abandoned"),
        (lambda: fit.patience([0.0, 2.0], [True, False]), "wait of 0"),
        (lambda: fit.patience([1.0, 2.0], [True]), "shape"),
        (lambda: fit.patience([1.0, 2.0], ["HANG", "AGENT"]), "True and False"),
    ],
)
def test_bad_input_names_the_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()
