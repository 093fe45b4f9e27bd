import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxq

RATES = np.array([-1.0, -0.5, 2.0])
BELOW = np.array([[-3.0, 1, 2], [1, -2, 1], [1, 1, -2]])
ABOVE = np.array([[-1.0, 0.5, 0.5], [1, -1.5, 0.5], [3, 2, -5]])
EVEN = np.ones((3, 3)) - 3 * np.eye(3)
LIU = (
    np.array([-1.0, 4, 4]),
    np.array([[-1.0, 0.25, 0.75], [4, -8, 4], [12, 0, -12]]),
    np.array([[0.0, 0, 0], [4, -8, 4], [12, 0, -12]]),
)
USUAL = (RATES, BELOW, ABOVE)
CASES = [
    *((*USUAL, b, x) for b, x in [(2.0, 1.0), (2.0, 3.0), (2.0, 2.0), (2.0, 0.0), (0.0, 1.0), (120.0, 4.0)]),
    (*LIU, 2.0, 3.0),
    (np.array([-1.0, -1.0, 2.0]), EVEN, ABOVE, 5.0, 1.0),  # no drift below
    (np.array([-1.0, 0.0, 1.0]), BELOW, ABOVE, 2.0, 1.0),
    (np.array([-1.0, 0.0, 1.0]), BELOW, ABOVE, 2.0, 3.0),
    (np.array([-1.0, -2.0, 0.0]), BELOW, ABOVE, 2.0, 3.0),
]


def passage(rates, below, above, threshold, level):
    fluid = jaxq.FluidQueue(rates=rates, generator=below, generator_above=above, threshold=threshold)
    return jaxq.first_passage(fluid, level)


def theorem_9(rates, below, above, b, x, s):
    """Eigenvectors above the threshold and shooting below it. A zero rate is a very slow fall."""
    rates = [mp.mpf(r) or -(mp.mpf(10) ** -30) for r in rates]
    falling = [i for i in range(3) if rates[i] < 0]
    modes = lambda q: mp.eig(mp.diag(rates) ** -1 * (s * mp.eye(3) - mp.matrix(q.tolist())))
    (low, low_vectors), (high, high_vectors) = modes(below), modes(above)
    decaying = [j for j in range(3) if mp.re(high[j]) < 0]

    def under(i, y):
        row = [low_vectors[i, j] * mp.exp(low[j] * (y - b * (mp.re(low[j]) > 0))) for j in range(3)]
        return row + [0] * len(decaying)

    over = lambda i, y: [0] * 3 + [high_vectors[i, j] * mp.exp(high[j] * (y - b)) for j in decaying]
    joins = [[u - v for u, v in zip(under(i, b), over(i, b), strict=True)] for i in range(3)]
    weights = mp.lu_solve(joins + [under(i, 0) for i in falling], [0] * 3 + [1] * len(falling))
    return np.array([mp.re(mp.fdot((under if x <= b else over)(i, x), weights)) for i in range(3)])


mean = jax.jit(lambda *case: passage(*case).mean())


@pytest.mark.parametrize("case", CASES)
def test_transform_and_moments_match_the_differential_equation(case, thorough):
    with mp.workdps(400):
        h = mp.mpf(10) ** -100
        one, two, value = (theorem_9(*case, s) for s in (h, 2 * h, mp.mpf(0.7)))
        first = (1 - one) / h
        variance = (1 - 2 * one + two) / h**2 - first**2
    law = passage(*case)
    assert_allclose(law.laplace(0.7), value.astype(float), rtol=1e-11)
    assert_allclose(mean(*case), first.astype(float), rtol=1e-10, atol=1e-25)
    if thorough:
        assert_allclose(law.var(), variance.astype(float), rtol=1e-10, atol=1e-25)


def test_infinite_means():
    even = np.array([-1.0, -1.0, 2.0])
    assert np.isposinf(mean(even, ABOVE, EVEN, 2.0, 1.0)).all()
    # The chance of reaching the threshold underflows, but it is not 0.
    assert np.isposinf(mean(RATES, ABOVE, BELOW, 1e5, 1.0)).all()
    assert np.isposinf(mean(*USUAL, np.inf, 1.0)).all()
    assert np.isposinf(mean(*USUAL, 1e4, 1.0)).all()
    still = np.zeros((3, 3))
    assert_allclose(mean(np.array([-2.0, 0.0, 1.0]), still, still, 2.0, 3.0), [1.5, np.inf, np.inf])
    assert_allclose(mean(RATES, ABOVE, BELOW, np.inf, 1.0), mean(RATES, BELOW, ABOVE, 0.0, 1.0))


@pytest.mark.thorough
def test_gradient_in_the_rates():
    slope = jax.grad(lambda r: passage(RATES * jnp.array([1, 1, r]), BELOW, ABOVE, 2.0, 1.0).laplace(0.7)[0])
    at = lambda r: passage(RATES * [1, 1, r], BELOW, ABOVE, 2.0, 1.0).laplace(0.7)[0]
    assert_allclose(jax.jit(slope)(1.0), (at(1 + 1e-5) - at(1 - 1e-5)) / 2e-5, rtol=1e-7)


def simulate(rates, below, above, b, x, state, horizon, count=40_000):
    rng = np.random.default_rng(state)
    level, time, state = np.full(count, x), np.zeros(count), np.full(count, state)
    while (live := np.flatnonzero((level > 0) & (time < horizon))).size:
        y, i = level[live], state[live]
        r = rates[i]
        high = (y > b) | ((y == b) & (r > 0))
        moves = np.where(high[:, None], above[i], below[i]).clip(0).cumsum(axis=1)
        wall = np.where(high, np.where(r < 0, b, np.inf), np.where(r < 0, 0, b))
        hold = rng.exponential(size=len(i)) / np.maximum(moves[:, -1], 1e-300)
        hits = (wall - y) / r <= hold
        step = np.where(hits, (wall - y) / r, hold)
        time[live] += step
        level[live] = np.where(hits, wall, y + r * step)
        state[live] = np.where(hits, i, (rng.random((len(i), 1)) * moves[:, -1:] > moves).sum(axis=1))
    return np.where(level > 0, np.inf, time)


@pytest.mark.parametrize("case", [(*USUAL, 0.6, 0.5), (*LIU, 1.0, 1.5), (RATES, ABOVE, BELOW, 0.3, 0.5)])
def test_distribution_matches_simulation(case):
    t = np.array([0.4, 0.5001, 0.8, 0.9999, 1.0001, 1.5001, 3.0, 8.0])
    paths = np.column_stack([simulate(*case, state, 8.0) for state in range(3)])
    assert_allclose(passage(*case).cdf(t), (paths <= t[:, None, None]).mean(axis=1), atol=0.009)


def test_upward_drift_is_defective():
    # The falling states are alike, so this is an on-off source, with ruin probability exp(-2x).
    on_off = np.array([[-3.0, 0, 3], [0, -3, 3], [0.5, 0.5, -1]])
    law = passage(np.array([-1.0, -1.0, 1.0]), on_off, on_off, 2.0, 0.5)
    assert_allclose(law.laplace(0.0), np.exp(-1) * np.array([1, 1, 1 / 3]))


@pytest.mark.thorough
def test_density_quantiles_and_samples_agree_with_the_cdf():
    law = passage(*LIU, 1.0, 0.5)
    q = np.array([0.3, 0.9])
    x = np.asarray(law.ppf(q))
    assert x[0, 0] == 0.5
    reached = np.einsum("qii->qi", law.cdf(x))
    assert_allclose(reached, [[np.exp(-0.5), 0.3, 0.3], [0.9] * 3], atol=1e-8)
    assert_allclose(law.sf(x) + law.cdf(x), 1, atol=1e-8)
    assert_allclose(law.pdf(x[1]), (law.cdf(x[1] + 1e-3) - law.cdf(x[1] - 1e-3)) / 2e-3, rtol=1e-3)
    draws = np.asarray(law.sample(jax.random.key(0), 100_000))
    assert_allclose((draws <= x[:, None]).mean(axis=1), reached, atol=0.005)


@pytest.mark.parametrize(
    ("case", "message"),
    [
        ((RATES, BELOW + 0.1, ABOVE, 2.0, 1.0), "generator must be made of rows that sum to 0"),
        ((RATES, BELOW, -ABOVE, 2.0, 1.0), "generator_above must be at least 0 off the diagonal"),
        ((RATES[:2], BELOW, ABOVE, 2.0, 1.0), "to match rates"),
        ((RATES * np.nan, BELOW, ABOVE, 2.0, 1.0), "rates must be finite"),
        ((*USUAL, -2.0, 1.0), "threshold must be at least 0"),
        ((*USUAL, None, 1.0), "both generator_above and threshold"),
        ((*USUAL, 2.0, -1.0), "level must be finite and at least 0"),
    ],
)
def test_bad_input(case, message):
    with pytest.raises(ValueError, match=message):
        passage(*case)
