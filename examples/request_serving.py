"""Replica counts and admission timeouts for a request-serving system, over a generated day.

Each replica serves 4 requests at once. A request that would wait past the timeout is shed on arrival.
Usage: [INTERVALS]
"""

import sys

import jax
import numpy as np

import jaxq

jax.config.update("jax_enable_x64", True)

INTERVALS = int(sys.argv[1]) if len(sys.argv) > 1 else 12
SLOTS, SERVICE = (
    4,
    jaxq.HyperExponential([0.85, 0.15], [1 / 1.2, 1 / 9.0]),
)  # short and long replies, in seconds
RATES = 12 - 10 * np.cos(2 * np.pi * np.arange(INTERVALS) / INTERVALS)
REPLICAS, TIMEOUTS = np.arange(1, 25), np.geomspace(0.05, 10, 40)


def outcome(rate, replicas, timeout):
    queue = jaxq.Queue(
        arrival_rate=rate, service=SERVICE, servers=SLOTS * replicas, threshold=timeout, impatience="balk"
    )
    result = jaxq.steady_state(queue)
    return result.rejection_probability, result.mean_wait_served


shed, wait = map(np.asarray, jaxq.sweep(outcome, rate=RATES, replicas=REPLICAS, timeout=TIMEOUTS))
print("To shed at most 0.5% with a mean wait under 0.25 s:")
for rate, sheds, waits in zip(RATES, shed, wait, strict=True):
    # The first acceptable pair has the fewest replicas, and for those the shortest timeout.
    i, j = np.argwhere((sheds <= 0.005) & (waits <= 0.25))[0]
    print(f"{rate:5.1f}/s: {REPLICAS[i]:2} replicas, timeout {TIMEOUTS[j]:.2f} s, shed {sheds[i, j]:.2%}")
