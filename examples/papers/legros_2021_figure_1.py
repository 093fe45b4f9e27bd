"""Figure 1 of Legros (2021). Panel b has the exact jump probabilities, where the paper approximates them."""

import numpy as np
from figures import draw

import jaxq

SERVICE, AGES, RATES = jaxq.Exponential(1), np.arange(1, 16), np.linspace(0.1, 3, 15)

clockwork = jaxq.Queue(
    interarrival=jaxq.Deterministic(0.75), service=SERVICE, patience=jaxq.Deterministic(1.5)
)
jumps = jaxq.steady_state(clockwork, jaxq.AgeChain(5)).jump_pmf(AGES, np.arange(6)[:, None])


def sojourns(method):
    queue = lambda rate: jaxq.Queue(arrival_rate=rate, service=SERVICE, patience=jaxq.Exponential(2))
    return RATES, [jaxq.steady_state(queue(rate), method).mean_sojourn for rate in RATES]


curves = {f"γ = {rate}": sojourns(jaxq.AgeChain(rate)) for rate in (5, 20, 100)} | {"exact": sojourns(None)}
panels = [
    (
        "1a: D/M/1+D, γ = 5",
        "age x",
        "P(x to x - k)",
        {f"k = {k}": (AGES, row) for k, row in enumerate(jumps)},
    ),
    ("1b: M/M/1+M", "arrival rate", "mean sojourn of the served", curves),
]
draw("legros_2021_figure_1", panels, columns=2)
