"""Staffing."""

import jaxq
from tests.contract.case import Case


def staffed(p):
    queue = jaxq.Queue(
        arrival_rate=p["arrival_rate"], service=jaxq.Exponential(p["rate"]), threshold=p["threshold"]
    )
    return [jaxq.optimize.staff(queue, service_level=0.8, within=p["within"]).fractional_servers]


CASES = {
    "staff": Case(
        staffed, {"arrival_rate": 24.0, "rate": 1.1}, {"threshold": 0.6, "within": 0.1}, {}, noise=1e-10
    )
}
