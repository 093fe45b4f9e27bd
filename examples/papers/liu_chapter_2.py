"""Figures 2.3 to 2.11 of Liu (2007): the workload of M/PH/1 with balking."""

import jax
import numpy as np
from figures import SERVICES, draw

import jaxq

LOADS, X, THRESHOLDS, RATES = (
    (0.8, 1.0, 1.2),
    np.linspace(0, 10, 201),
    np.linspace(0, 30, 61),
    np.linspace(0, 6, 61),
)


def workload(service, load, threshold=5.0):
    queue = jaxq.Queue(arrival_rate=load, service=service, threshold=threshold, impatience="balk")
    return jaxq.steady_state(queue).offered_wait


@jax.jit
def summaries(service, loads, thresholds):
    both = lambda law: (law.mean(), law.atom)
    return jax.vmap(lambda *point: both(workload(service, *point)))(
        *jax.numpy.broadcast_arrays(loads, thresholds)
    )


def by_service(curve):
    return {name: curve(service) for name, service in SERVICES.items()}


panels = [
    (
        f"2.{3 + i}: ρ = {load}, b = 5",
        "x",
        "density",
        by_service(lambda law, load=load: (X, workload(law, load).pdf(X))),
    )
    for i, load in enumerate(LOADS)
]
densities = {f"ρ = {load}": (X, workload(SERVICES["exponential"], load).pdf(X)) for load in LOADS}
panels.append(("2.6: exponential, b = 5", "x", "density", densities))
panels.append(
    ("2.7: b = 5", "ρ", "mean workload", by_service(lambda law: (RATES, summaries(law, RATES, 5.0)[0])))
)
for i, load in enumerate(LOADS):
    curves = by_service(lambda law, load=load: (THRESHOLDS, summaries(law, load, THRESHOLDS)[0]))
    panels.append((f"2.{8 + i}: ρ = {load}", "b", "mean workload", curves))
panels.append(
    ("2.11: b = 5", "λ", "P(empty)", by_service(lambda law: (RATES, summaries(law, RATES, 5.0)[1])))
)
draw("liu_chapter_2", panels)
