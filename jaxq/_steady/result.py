"""What `steady_state` returns, and the bookkeeping that all its solvers share."""

import abc
import math
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxq._distributions.base import Distribution, Reals, clip_probability, pointwise, within_support
from jaxq._model import Queue
from jaxq._numerics.checks import LIMIT
from jaxq._numerics.display import Readable
from jaxq._numerics.special import ratio


class WaitDensity(eqx.Module):
    """The part of the offered wait V that is positive and finite. Each solver has its own.

    Methods take one finite point that is at least 0.
    """

    @abc.abstractmethod
    def pdf(self, x: Array) -> Array: ...

    @abc.abstractmethod
    def below(self, x: Array) -> Array:
        """`P(0 < V <= x)`."""

    @abc.abstractmethod
    def above(self, x: Array) -> Array:
        """`P(V > x)`."""

    @abc.abstractmethod
    def served_below(self, x: Array) -> Array:
        """`P(0 < V <= x and the customer is served)`."""

    @abc.abstractmethod
    def moment(self, k: int) -> Array:
        """`E[V^k]` for k of at least 1."""

    @abc.abstractmethod
    def laplace(self, s: Array) -> Array:
        """`E[exp(-s·V); V > 0]`."""


class ExponentialWait(WaitDensity):
    mass: Array
    rate: Array

    def pdf(self, x: Array) -> Array:
        return self.rate * self.above(x)

    def below(self, x: Array) -> Array:
        return -self.mass * jnp.expm1(-self.rate * x)

    def above(self, x: Array) -> Array:
        return self.mass * jnp.exp(-self.rate * x)

    served_below = below

    def moment(self, k: int) -> Array:
        return self.shifted_moment(k, 0.0)

    def shifted_moment(self, k: int, shift: ArrayLike) -> Array:
        return self.mass * sum(math.perm(k, j) * shift ** (k - j) / self.rate**j for j in range(k + 1))

    def laplace(self, s: Array) -> Array:
        return self.mass * self.rate / (self.rate + s)


class MeansOnly(WaitDensity):
    """For a solver that gives no distribution of the wait."""

    model: str = eqx.field(static=True)

    def _refuse(self, *args: Any, **kwargs: Any) -> Array:
        raise ValueError(
            f"the solver for {self.model} gives probabilities and mean waits, but no distribution of the "
            "wait; use jaxq.simulate for service levels"
        )

    pdf = below = above = served_below = moment = laplace = _refuse


class OfferedWait(Distribution):
    """The wait that an arrival would have if it never left: the virtual waiting time.

    Attributes:
        atom: the probability of no wait. `pdf` is the density of the rest.
    """

    atom: Float[Array, ""]
    _density: WaitDensity = eqx.field(repr=False)
    _time_scale: Float[Array, ""] = eqx.field(repr=False)
    # An overloaded queue that nobody leaves has all its mass at infinity.
    _diverges: Bool[Array, ""] = eqx.field(repr=False)

    def _is_valid(self) -> Array:
        return ~jnp.isnan(self.atom)

    def _scale(self) -> Array:
        return self._time_scale

    def _at_infinity(self) -> Array:
        return jnp.where(self._diverges, 1.0, 0.0)

    def _moment(self, k: int) -> Array:
        return jnp.where(self._diverges, jnp.inf, self._density.moment(k)) if k else jnp.ones(())

    def _pdf(self, x: Array) -> Array:
        return jnp.where(self._diverges, 0, self._density.pdf(x))

    def _cdf(self, x: Array) -> Array:
        return jnp.where(self._diverges, 0, self.atom + self._density.below(x))

    def _sf(self, x: Array) -> Array:
        return jnp.where(self._diverges, 1, self._density.above(x))

    def _laplace(self, s: Array) -> Array:
        return jnp.where(self._diverges, 0, self.atom + self._density.laplace(s))


class SteadyState(Readable):
    """The long-run behaviour of a queue.

    Attributes:
        rejection_probability: the share of arrivals that are lost.
        wait_probability: the share of arrivals that find every server busy.
        mean_wait: over all arrivals, each counted for the time it really waited.
        mean_wait_served: over the customers who are served.
        mean_sojourn: wait plus service, over the customers who are served.
        mean_queue_length: the mean number waiting.
        utilization: the share of time that a server is busy.
        throughput: services completed per unit time.
        offered_wait: the distribution of the wait that an arrival would have if it never left.
        exact: whether the method solves this queue exactly, and not by an approximation.
    """

    rejection_probability: Float[Array, ""]
    wait_probability: Float[Array, ""]
    mean_wait: Float[Array, ""]
    mean_wait_served: Float[Array, ""]
    mean_sojourn: Float[Array, ""]
    mean_queue_length: Float[Array, ""]
    utilization: Float[Array, ""]
    throughput: Float[Array, ""]
    offered_wait: OfferedWait
    exact: Bool[Array, ""]
    _served: Float[Array, ""] = eqx.field(repr=False)
    _served_at_once: Float[Array, ""] = eqx.field(repr=False)

    def service_level(self, t: Reals, of: Literal["arrivals", "served"] = "arrivals") -> Float[Array, "..."]:
        """The share of arrivals, or of served customers, who are served after a wait of at most t."""
        if of not in ("arrivals", "served"):
            raise ValueError(f"of must be 'arrivals' or 'served', got {of!r}")
        return pointwise(self, _of_arrivals if of == "arrivals" else _of_served, LIMIT.admit("t", t))

    def _is_valid(self) -> Array:
        return self.offered_wait._is_valid()


def _served_within(state: SteadyState, t: Array) -> Array:
    wait = state.offered_wait
    share = within_support(
        lambda x: state._served_at_once + wait._density.served_below(x), t, 0, state._served
    )
    return jnp.where(wait._diverges, 0, share)


def _of_arrivals(state: SteadyState, t: Array) -> Array:
    return clip_probability(_served_within(state, t))


def _of_served(state: SteadyState, t: Array) -> Array:
    return clip_probability(_served_within(state, t) / state._served)


class Shares(NamedTuple):
    """What becomes of an arrival, as probabilities that sum to 1, and the waits that go with them."""

    at_once: Array
    served_later: Array
    lost: Array
    served_wait: Array
    """`E[wait; served]`."""
    lost_wait: Array
    """`E[wait; lost]`, if lost customers wait until their limit."""


def assemble(
    queue: Queue, shares: Shares, density: WaitDensity, *, exact: ArrayLike, diverges: ArrayLike = False
) -> SteadyState:
    """Derive every measure by flow balance and Little's law.

    Where the queue `diverges`, the shares are ignored, but must be finite.
    """
    rate, mean_service = queue._rate(), queue.service._moment(1)
    settled = lambda value, limit: jnp.where(diverges, limit, value)
    served = shares.at_once + shares.served_later
    wait = shares.served_wait + (shares.lost_wait if queue.impatience == "renege" else 0)
    wait_served = ratio(shares.served_wait, served)
    throughput = settled(rate * served, queue.servers / mean_service)
    atom = settled(shares.at_once, 0)
    return SteadyState(
        rejection_probability=settled(clip_probability(shares.lost), 0),
        wait_probability=settled(clip_probability(shares.served_later + shares.lost), 1),
        mean_wait=settled(wait, jnp.inf),
        mean_wait_served=settled(wait_served, jnp.inf),
        mean_sojourn=settled(wait_served + mean_service, jnp.inf),
        mean_queue_length=settled(rate * wait, jnp.inf),
        utilization=settled(clip_probability(throughput * mean_service / queue.servers), 1),
        throughput=throughput,
        offered_wait=OfferedWait(atom, density, mean_service / queue.servers, jnp.asarray(diverges)),
        exact=jnp.asarray(exact),
        _served=settled(served, 1),
        _served_at_once=atom,
    )
