"""Figures 4.2 to 4.6 of Liu (2007): M/PH/s with threshold 2. As in the paper, the reference is simulation."""

import jax
import numpy as np
from figures import SERVICES, draw

import jaxq

SERVERS, LOADS = (3, 10, 100), np.linspace(0.1, 1.2, 23)


def over_loads(solve, name, servers):
    def measures(load):
        result = solve(
            jaxq.Queue(arrival_rate=load * servers, service=SERVICES[name], servers=servers, threshold=2)
        )
        return result.mean_wait_served, result.rejection_probability

    return np.array(jax.vmap(measures)(LOADS))


def simulated(queue):
    return jaxq.simulate(queue, jax.random.key(0), customers=60_000, replications=8, warm_up=0.2)


known = {
    (name, servers): over_loads(jaxq.steady_state if name == "exponential" else simulated, name, servers)
    for name in SERVICES
    for servers in SERVERS
}
panels = [
    (f"{figure}: s = {servers}", "ρ", label, {name: (LOADS, known[name, servers][i]) for name in SERVICES})
    for i, (figure, label) in enumerate((("4.2", "mean wait of the served"), ("4.3", "share rejected")))
    for servers in SERVERS
]
for i, servers in enumerate(SERVERS):
    errors = {}
    for name in ("Erlang", "hyper-exponential"):
        # A wait this small is mostly noise in the simulation.
        waits = np.where(known[name, servers][0] > 0.005, known[name, servers][0], np.nan)
        for numeral, method in (("I", jaxq.ApproximationI()), ("II", jaxq.ApproximationII())):
            found = over_loads(lambda queue, method=method: jaxq.steady_state(queue, method), name, servers)[
                0
            ]
            errors[f"{name}, {numeral}"] = (LOADS, found / waits - 1)
    panels.append((f"4.{4 + i}: s = {servers}", "ρ", "relative error of the wait", errors))
draw("liu_chapter_4", panels)
