"""What a choice of servers and threshold costs.

Time is counted in mean service times here and in the search, so that neither depends on the log's unit.
"""

import dataclasses
import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

import jaxq
from jaxq._cli._compile import quick_jit
from jaxq._steady.solve import exact_up_to


class Measures(NamedTuple):
    cost: Array
    server_cost: Array
    wait_cost: Array
    rejection_cost: Array
    rejection_probability: Array
    wait_probability: Array
    mean_wait: Array
    mean_wait_served: Array
    utilization: Array


class Problem(eqx.Module):
    """A demand, its prices and the limit on the share of customers turned away."""

    load: float  # arrivals per mean service time
    service: jaxq.Coxian  # of mean 1
    server_price: float  # per server per mean service time
    wait_price: float  # per customer per mean service time
    rejection_price: float  # per customer
    max_rejection: float | None = None
    exact_up_to: int | None = eqx.field(static=True, default=None)  # servers; None for the approximation

    def measures(self, servers: Float[ArrayLike, ""], threshold: Float[ArrayLike, ""]) -> Measures:
        queue = jaxq.Queue(arrival_rate=self.load, service=self.service, servers=servers, threshold=threshold)
        result = (
            jaxq.steady_state(queue) if self.exact_up_to is None else exact_up_to(queue, self.exact_up_to)
        )
        server_cost = self.server_price * jnp.asarray(servers)
        wait_cost = self.wait_price * self.load * result.mean_wait
        rejection_cost = self.rejection_price * self.load * result.rejection_probability
        return Measures(
            server_cost + wait_cost + rejection_cost,
            server_cost,
            wait_cost,
            rejection_cost,
            result.rejection_probability,
            result.wait_probability,
            result.mean_wait,
            result.mean_wait_served,
            result.utilization,
        )

    def evaluate(self, servers: float, threshold: float) -> Measures:
        """`measures` for concrete values, from one compiled program."""
        return jax.device_get(_measures(self, float(servers), float(threshold)))

    def allows(self, measures: Measures) -> bool:
        within_limit = self.max_rejection is None or measures.rejection_probability <= self.max_rejection
        return bool(within_limit) and math.isfinite(measures.cost)


_measures = quick_jit(Problem.measures)


@dataclasses.dataclass(frozen=True)
class Candidate:
    """A number of servers with its best threshold, which is `inf` if nobody should be turned away."""

    servers: float
    threshold: float
    measures: Measures | None  # None if no threshold meets the limit on rejection
    converged: bool

    @property
    def cost(self) -> float:
        return math.inf if self.measures is None else float(self.measures.cost)
