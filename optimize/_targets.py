"""Staffing targets, and by how much a queue meets them."""

from collections.abc import Callable, Iterable
from typing import Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxq._model import Queue
from jaxq._numerics.checks import NON_NEGATIVE, Checked, Rule
from jaxq._numerics.roots import increasing_root
from jaxq._numerics.special import tiny
from jaxq._steady.result import SteadyState

Solver = Callable[[Queue], SteadyState]
# In mean service times. A longer threshold is as good as none.
_LONGEST = 1e6


class Reached(NamedTuple):
    slack: Array
    """At least 0 when every target is met, and rising with the servers."""
    exact: Array
    measures: dict[str, Array | None]


class Targets(Checked):
    service_level: Float[Array, ""] | None
    within: Float[Array, ""] | None
    max_rejection: Float[Array, ""] | None
    max_mean_wait: Float[Array, ""] | None
    max_utilization: Float[Array, ""] | None
    of: Literal["arrivals", "served"] = eqx.field(static=True)
    tune_threshold: bool = eqx.field(static=True)

    def _rules(self) -> Iterable[tuple[str, Rule]]:
        yield (
            "service_level",
            Rule("at least 0 and below 1, which no number of servers reaches", lambda v: (v >= 0) & (v < 1)),
        )
        yield "within", NON_NEGATIVE
        yield (
            "max_rejection",
            Rule("above 0, which no number of servers reaches, and at most 1", lambda v: (v > 0) & (v <= 1)),
        )
        yield "max_mean_wait", Rule("above 0, which no number of servers reaches", lambda v: v > 0)
        yield (
            "max_utilization",
            Rule("above 0, which no number of servers reaches, and at most 1", lambda v: (v > 0) & (v <= 1)),
        )

    def most_lost(self) -> Array | None:
        """A service level of arrivals also limits the losses."""
        limits = [
            self.max_rejection,
            1 - self.service_level if self.service_level is not None and self.of == "arrivals" else None,
        ]
        known = [limit for limit in limits if limit is not None]
        return jnp.min(jnp.stack(known)) if known else None

    def reached(self, solve: Solver, queue: Queue) -> Reached:
        if self.tune_threshold:
            queue = queue._replace(threshold=self._shortest_threshold(solve, queue))
        state, unit = solve(queue), queue.service._moment(1)
        level = None if self.within is None else state.service_level(self.within, self.of)
        slacks = {}
        if self.service_level is not None:
            slacks["level"] = level - self.service_level
        if self.max_rejection is not None:
            slacks["lost"] = _under(state.rejection_probability, self.max_rejection)
        if self.max_mean_wait is not None:
            slacks["wait"] = _under(state.mean_wait, self.max_mean_wait)
        if self.max_utilization is not None:
            slacks["busy"] = _under(state.utilization, self.max_utilization)
        if self.tune_threshold:
            # What the threshold was chosen to meet has no slack of its own. Its shortness stands in.
            limit, finite = queue.threshold, queue.threshold < jnp.inf
            limit = jnp.where(finite, limit, 0)
            if "lost" in slacks:
                slacks["lost"] = jnp.where(finite, unit / (unit + limit), slacks["lost"])
            if "level" in slacks and self.of == "arrivals":
                slacks["level"] = jnp.where(
                    finite & (limit <= self.within), (self.within - limit + tiny()) / unit, slacks["level"]
                )
        # A queue that grows for ever meets nothing, though it loses nobody.
        slacks["stable"] = jnp.where(state.mean_wait == jnp.inf, -1, 1) * jnp.where(
            can_diverge(queue), jnp.abs(queue.servers - queue._rate() * unit), 1
        )
        slack = jnp.min(jnp.stack(list(slacks.values())))
        names = ("rejection_probability", "wait_probability", "mean_wait", "utilization")
        measures = {"threshold": queue.threshold, "service_level": level} | {
            name: getattr(state, name) for name in names
        }
        return Reached(
            jnp.where(state.mean_wait == jnp.inf, jnp.minimum(slack, -tiny()), slack), state.exact, measures
        )

    def _shortest_threshold(self, solve: Solver, queue: Queue) -> Array:
        """The best threshold: losses want it long, and every other target wants it short."""
        most, unit = self.most_lost(), jax.lax.stop_gradient(queue.service._moment(1))
        assert most is not None

        def slack(stretched: Array) -> Array:
            # The search runs over 1 + threshold, so that threshold 0 is a plain root.
            length = jnp.clip(stretched - 1, 0, _LONGEST)
            lost = solve(queue._replace(threshold=length * unit)).rejection_probability
            return jnp.minimum(jnp.maximum(_under(lost, most), stretched / _LONGEST - 1), stretched - 1)

        length = increasing_root(slack, 1.5, 1e-11) - 1
        return jnp.where(length > 0.99 * _LONGEST, jnp.inf, jnp.where(length < 1e-10, 0, length * unit))


def can_diverge(queue: Queue) -> Array | bool:
    if queue.patience is not None or queue.waiting_room is not None:
        return False
    return queue.threshold is None or queue.threshold == jnp.inf


def _under(value: Array, limit: Array) -> Array:
    """A slack between -1 and 1."""
    unbounded = (value == jnp.inf) | (limit == jnp.inf)
    safe, bound = jnp.where(unbounded, 1, value), jnp.where(unbounded, 1, limit)
    return jnp.where(unbounded, jnp.where(limit == jnp.inf, 1, -1), (bound - safe) / (bound + safe))
