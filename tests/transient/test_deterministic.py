import jax
import mpmath as mp
import numpy as np
from numpy.testing import assert_allclose

import jaxq


def queue(rate, servers=1):
    return jaxq.Queue(arrival_rate=rate, service=jaxq.Deterministic(1), servers=servers)


def baek(n, j, rate, t):
    """Theorem 2.1 for n = 0 and theorem 2.2 otherwise, at service rate 1."""
    poisson = lambda k, mean: mean**k * mp.exp(-mean) / mp.factorial(k) if k >= 0 else 0
    empty = lambda t: mp.fsum(poisson(r, rate * t) * (1 - r / t) for r in range(int(mp.floor(t)) - j + 1))
    if n == 0:
        return empty(t)
    terms = (
        empty(t - r - 1) * (1 - rate * (r + 1) / (n + r + 1)) * poisson(n + r, rate * (r + 1))
        for r in range(int(t) - j)
    )
    return poisson(n + int(t) - j, rate * t) + mp.fsum(terms)


def test_theorems_2_1_and_2_2():
    times, counts = [0.4, 30.25, 2.5], [0, 1, 2, 7]
    result = jaxq.transient(queue(0.9), times, initial_customers=2)
    expected = [[float(baek(n, 2, mp.mpf(0.9), mp.mpf(t))) for n in counts] for t in times]
    assert_allclose(result.customers_pmf(counts), expected, rtol=1e-11)


def test_the_start_and_the_steady_state():
    result, steady = (
        jaxq.transient(queue(0.6), [0, 700.3], initial_customers=3),
        jaxq.steady_state(queue(0.6)),
    )
    assert_allclose(result.mean_customers, [3, 0.6 * steady.mean_sojourn], rtol=1e-10)
    assert_allclose(result.mean_wait, [3, steady.mean_wait], rtol=1e-10)
    assert_allclose(
        result.wait_sf([1.3, 3]), [[1, 0], steady.offered_wait.sf([1.3, 3])], rtol=1e-7, atol=1e-20
    )


def simulate(rate, servers, start, t, count=100_000):
    """At time t: the offered wait, the number present, and whether the queue has been empty."""
    rng = np.random.default_rng(0)
    arrivals = np.vstack(
        [np.zeros((start, count)), np.cumsum(rng.exponential(1 / rate, (45, count)), axis=0)]
    )
    ends = np.zeros((len(arrivals) + servers, count))
    for i, arrival in enumerate(arrivals):
        ends[i + servers] = np.maximum(arrival, ends[i]) + 1
    came = np.sum(arrivals <= t, axis=0)
    emptied = np.any((ends[servers:-1] < arrivals[1:]) & (ends[servers:-1] <= t), axis=0)
    return (
        np.maximum(ends[came, np.arange(count)] - t, 0),
        came - np.sum(ends[servers:] <= t, axis=0),
        emptied,
    )


def test_waits_match_simulation():
    times, w = [0.3, 4.6], np.array([0, 0.2, 0.8, 1.5])
    result = jaxq.transient(queue(2.7, 3), times, initial_customers=4)
    waits = np.array([simulate(2.7, 3, 4, t)[0] for t in times])
    assert_allclose(result.wait_sf(w), np.mean(waits[..., None] > w, axis=1), atol=0.006)
    assert_allclose(result.mean_wait, waits.mean(axis=1), atol=0.006)


def test_the_first_busy_period_matches_simulation():
    times, n = [0.4, 3.5, 6.25], np.arange(6)
    found = jaxq.transient(queue(0.9), times, initial_customers=2).customers_pmf(n, first_busy_period=True)
    counts = np.array(
        [np.where(emptied, 0, present) for _, present, emptied in (simulate(0.9, 1, 2, t) for t in times)]
    )
    assert_allclose(found, np.mean(counts[..., None] == n, axis=1), atol=0.006)


def test_lost_mass_is_nan():
    present = jax.jit(lambda rate: jaxq.transient(queue(rate), 50.0, max_customers=63).mean_customers)
    assert present(0.3) < 1 and np.isnan(present(2.0))
