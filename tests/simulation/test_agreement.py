"""Each exact solver against the simulator, on seeded random queues."""

import jax
import numpy as np
import pytest

import jaxq

NAMES = (
    "rejection_probability",
    "wait_probability",
    "mean_wait",
    "mean_sojourn",
    "utilization",
    "throughput",
)
FAMILIES = {
    "M/G/1": lambda u: {"service": jaxq.Weibull(u(0.6, 3), 1), "threshold": u(0.2, 5)},
    "M/G/1+G": lambda u: {"service": jaxq.Uniform(u(0, 0.5), 1.5), "patience": jaxq.LogNormal(0, u(0.3, 1))},
    "M/M/s+G, balking": lambda u: {
        "service": jaxq.Exponential(1),
        "servers": 4,
        "patience": jaxq.Uniform(0, u(1, 3)),
        "threshold": u(0.3, 2),
        "impatience": "balk",
    },
    "M/M/s/K+G": lambda u: {
        "service": jaxq.Exponential(1),
        "servers": 3,
        "patience": jaxq.Uniform(0, u(1, 3)),
        "threshold": u(0.5, 2),
        "waiting_room": 2,
    },
    "M/G/1/K": lambda u: {"service": jaxq.LogNormal(-0.3, u(0.2, 1)), "waiting_room": 3},
    "M/PH/s+G": lambda u: {
        "service": jaxq.Coxian([2, u(0.3, 1)], [0.25]),
        "servers": 4,
        "patience": jaxq.Uniform(0, u(1, 3)),
        "threshold": u(0.3, 2),
    },
}


def assert_agrees(queue, result, seed):
    simulated = jaxq.simulate(queue, jax.random.key(seed), customers=12_000, confidence=0.9999)
    for name in NAMES:
        assert getattr(simulated.low, name) <= getattr(result, name) <= getattr(simulated.high, name), name
    assert simulated.high.mean_wait < 1.2 * simulated.low.mean_wait


@pytest.mark.parametrize("family", FAMILIES)
def test_solver_lies_within_the_intervals(family):
    for seed in range(3):
        uniform = np.random.default_rng(seed).uniform
        fields = FAMILIES[family](uniform)
        queue = jaxq.Queue(arrival_rate=uniform(0.7, 1.4) * fields.get("servers", 1), **fields)
        assert_agrees(queue, jaxq.steady_state(queue, jaxq.Exact()), seed)
