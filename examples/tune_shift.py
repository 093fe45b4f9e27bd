"""The best threshold for a short shift that starts empty, beside the best in the long run."""

import jax
import numpy as np

import jaxq

jax.config.update("jax_enable_x64", True)

SHIFT, REJECTION_COST = 6.0, 2.0
nodes, weights = np.polynomial.legendre.leggauss(16)


def queue(threshold):
    return jaxq.Queue(arrival_rate=5.5, service=jaxq.Exponential(1), servers=5, threshold=threshold)


def cost(result):
    return REJECTION_COST * result.rejection_probability + result.mean_wait


def over_the_shift(threshold):
    return cost(jaxq.transient(queue(threshold), SHIFT * (nodes + 1) / 2)) @ weights / 2


def in_the_long_run(threshold):
    return cost(jaxq.steady_state(queue(threshold)))


for name, objective in (("the shift", over_the_shift), ("the long run", in_the_long_run)):
    best = jaxq.optimize.tune(objective, 1.0, bounds=(0.0, None), tolerance=1e-5)
    print(f"Best for {name}: threshold {best.params:.3f} ({best.message})")
    print(f"  which costs {over_the_shift(best.params):.4f} a customer over the shift")
