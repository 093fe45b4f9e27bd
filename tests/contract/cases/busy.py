"""Busy periods and Laplace inversion."""

import jaxq
from tests.contract.case import Case


def busy(p):
    queue = jaxq.Queue(
        arrival_rate=p["arrival_rate"], service=jaxq.Exponential(p["rate"]), threshold=p["threshold"]
    )
    period = jaxq.busy_period(queue, p["work"])
    return [period.mean() * p["rate"], period.cdf(p["work"] + 0.7 / p["rate"])]


def inverse(p):
    rate = jaxq.Exponential(p["rate"])
    return [jaxq.invert_laplace(lambda s: rate.laplace(s) / s, p["t"], delay=p["delay"])]


CASES = {
    "busy period": Case(
        busy,
        {"arrival_rate": 0.6, "rate": 1.1},
        {"threshold": 3.0, "work": 1.0},
        {},
        ("threshold",),
        noise=1e-10,
    ),
    "inversion": Case(
        inverse, {"rate": 0.7}, {"t": 2.0, "delay": 0.5}, {}, noise=1e-10, compiles_quickly=True
    ),
}
