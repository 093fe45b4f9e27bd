"""Recover the service and patience rates from observed waits and abandonment. The observations are simulated.

Usage: [CUSTOMERS per replication]
"""

import sys

import jax
import jax.numpy as jnp

import jaxq

jax.config.update("jax_enable_x64", True)

CUSTOMERS = int(sys.argv[1]) if len(sys.argv) > 1 else 50_000
ARRIVAL_RATES, TRUE = jnp.array([7.0, 9.0, 11.0, 14.0]), {"service": 1.0, "patience": 0.4}


def queue(rates, arrival_rate):
    laws = {name: jaxq.Exponential(rate) for name, rate in rates.items()}
    return jaxq.Queue(arrival_rate=arrival_rate, servers=10, **laws)


def measures(solve, rates):
    results = jax.vmap(lambda arrival_rate: solve(queue(rates, arrival_rate)))(ARRIVAL_RATES)
    return jnp.log(jnp.stack([results.mean_wait, results.rejection_probability]))


observed = measures(lambda queue: jaxq.simulate(queue, jax.random.key(0), customers=CUSTOMERS), TRUE)
misfit = lambda rates: jnp.sum((measures(jaxq.steady_state, rates) - observed) ** 2)
best = jaxq.optimize.tune(misfit, {"service": 0.6, "patience": 1.0}, bounds=(0.01, None), tolerance=1e-6)
for name, rate in best.params.items():
    print(f"{name} rate: {rate:.3f} (true {TRUE[name]})")
