import jax
import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxq

CYCLE = [[-3.0, 2.0, 0.0], [0.0, -3.0, 2.0], [1.0, 0.0, -3.0]]
LAWS = {
    "exponential": (jaxq.Exponential(2), [1], [[-2]]),
    "erlang": (jaxq.Erlang(4, 3), [1, 0, 0, 0], 3 * (np.eye(4, k=1) - np.eye(4))),
    "hyper": (jaxq.HyperExponential([0.75, 0.25], [1000, 0.01]), [0.75, 0.25], [[-1000, 0], [0, -0.01]]),
    "coxian": (jaxq.Coxian([2, 5], [0.25]), [1, 0], [[-2, 0.5], [0, -5]]),
    "general": (jaxq.PhaseType([0.5, 0.5, 0], CYCLE), [0.5, 0.5, 0], CYCLE),
}


@pytest.mark.parametrize("name", LAWS)
@mp.workdps(80)
def test_every_method_matches_mpmath(name):
    law, initial, generator = LAWS[name]
    alpha, M = mp.matrix([initial]), mp.matrix(np.asarray(generator).tolist())
    ones = mp.ones(len(initial), 1)
    x = np.array([1e-9, 0.3, 2, 150])
    rows = [alpha * mp.expm(M * point) for point in x]
    sf, pdf = [(row * ones)[0] for row in rows], [-(row * M * ones)[0] for row in rows]
    points = [*x, -1, np.inf]
    assert_allclose(law.sf(points), [*map(float, sf), 1, 0], rtol=1e-11)
    assert_allclose(law.cdf(points), [*(float(1 - each) for each in sf), 0, 1], rtol=1e-11)
    assert_allclose(law.pdf(points), [*map(float, pdf), 0, 0], rtol=1e-11)
    assert_allclose(law.ppf([0, *(float(1 - each) for each in sf[:3]), 1]), [0, *x[:3], np.inf], rtol=1e-9)
    first, second = (float(mp.factorial(k) * (alpha * (-M) ** -k * ones)[0]) for k in (1, 2))
    assert_allclose([law.mean(), law.var()], [first, second - first**2], rtol=1e-12)
    transform = -(alpha * ((1 + 2j) * mp.eye(len(initial)) - M) ** -1 * M * ones)[0]
    assert_allclose(law.laplace(1 + 2j), complex(transform), rtol=1e-12)
    draws = np.asarray(law.sample(jax.random.key(0), (40, 100))).ravel()
    shares = [np.mean(draws > point) for point in x]
    assert_allclose(shares, list(map(float, sf)), atol=0.03)


def test_a_long_chain_keeps_both_tails():
    x = np.array([[0.01, 0.2], [1, 8]])
    assert_allclose(jaxq.Erlang(30, 30).cdf(x), stats.gamma(30, scale=1 / 30).cdf(x), rtol=1e-9)
    assert_allclose(jaxq.Erlang(30, 30).sf(x), stats.gamma(30, scale=1 / 30).sf(x), rtol=1e-9)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: jaxq.Exponential(0), "Exponential rate must be positive and finite, got 0"),
        (lambda: jaxq.Erlang(2.5, 1), "shape must be a whole number"),
        (lambda: jaxq.Erlang(10**6, 1), "limit is 500"),
        (lambda: jaxq.HyperExponential([0.5, 0.6], [1, 2]), r"sum to 1, got \[0.5, 0.6\]"),
        (lambda: jaxq.HyperExponential([1.0], [1, 2]), "1 from probs and 2 from rates"),
        (lambda: jaxq.Coxian([1, 2], [0.5, 0.5]), "one shorter"),
        (lambda: jaxq.PhaseType([1, 0], [[-1, 2], [0, -1]]), "sum to at most 0"),
        (lambda: jaxq.PhaseType([1, 0], [[-1, -1], [0, -1]]), "off the diagonal"),
        (lambda: jaxq.PhaseType([1, 0], [[-1, 1], [1, -1]]), "leads to an exit"),
        (lambda: jaxq.Exponential(1).ppf(1.5), "q must be between 0 and 1"),
    ],
)
def test_bad_parameters_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
