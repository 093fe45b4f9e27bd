"""`simulate`: its arguments, and the rule that decides how many replications to run."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from jaxq._distributions.base import Reals
from jaxq._model import Queue, as_queue
from jaxq._numerics.checks import LIMIT, POSITIVE, Rule, as_count, as_real, is_traced, spoil
from jaxq._simulation.customers import Trace, as_trace, is_overloaded
from jaxq._simulation.estimates import estimate, is_narrow, student_quantiles, with_overload
from jaxq._simulation.result import Measures, Simulation, as_times
from jaxq._simulation.totals import Totals, replicate

_CUSTOMERS = 100_000
# Customers are numbered in int32.
_MOST_CUSTOMERS = 2_000_000_000
_ROUNDS = 16
_WARM_UP = Rule("a share of the customers, at least 0 and below 1", lambda v: (v >= 0) & (v < 1))
_CONFIDENCE = Rule("above 0 and below 1", lambda v: (v > 0) & (v < 1))
# The field behind each name that `measures` may hold.
_MEASURES = {name: name for name in Measures.__annotations__ if not name.startswith("_")} | {
    "service_level": "_level_of_arrivals"
}


class _Plan(NamedTuple):
    """The settings that shape the compiled program."""

    replications: int
    max_replications: int
    max_servers: int
    confidence: float
    within: tuple[float, ...]
    measures: tuple[str, ...]


def simulate(
    queue: Queue,
    key: PRNGKeyArray,
    *,
    customers: int | None = None,
    replications: int = 32,
    warm_up: float = 0.1,
    confidence: float = 0.99,
    within: Reals = (),
    relative_width: ArrayLike | None = None,
    measures: str | Sequence[str] = "mean_wait",
    max_replications: int | None = None,
    arrivals: Reals | None = None,
    services: Reals | None = None,
    max_servers: int | None = None,
) -> Simulation:
    """Estimate the long-run behaviour of any queue with a whole number of servers.

    Independent replications start empty. From k of them, an interval is
    `estimate ± t(k - 1)·standard error`, as in Liu (2007), section 4.5.

    Args:
        queue: the model.
        key: a key from `jax.random.key`.
        customers: arrivals in each replication, warm-up included: 100,000, or the length of the trace.
        replications: how many run side by side, at least 2.
        warm_up: the share of each replication's customers, from its start, that is not counted.
        confidence: the level of the intervals.
        within: the times at which to record `service_level`.
        relative_width: add `replications` at a time until `high - low` is below this share of the
            estimate. The result's `converged` says whether that happened.
        measures: the name or names of the measures that `relative_width` applies to.
        max_replications: where `relative_width` gives up; 16 times `replications` by default.
        arrivals: recorded arrival times, in rising order, to use in place of the queue's arrivals.
        services: recorded service times, in order of arrival, to use in place of `queue.service`.
        max_servers: a bound on `queue.servers`, needed only when that is traced.

    Example:
        >>> queue = jaxq.Queue(arrival_rate=9, service=jaxq.Exponential(1), servers=10, threshold=2)
        >>> result = jaxq.simulate(queue, jax.random.key(0))
        >>> print(f"{result.rejection_probability:.2f}", result.low.mean_wait < result.high.mean_wait)
        0.01 True
    """
    queue, trace = as_queue(queue), as_trace(arrivals, services)
    customers = _count_customers(customers, trace)
    discarded = min(round(_setting("warm_up", warm_up, _WARM_UP) * customers), customers - 1)
    replications = as_count("replications", replications, 2)
    times = as_times("within", within)
    LIMIT.check("within", times)  # type: ignore[arg-type]
    fields = _fields(measures, times)
    if relative_width is not None:
        relative_width = POSITIVE.admit("relative_width", relative_width, 0)
        most = _ROUNDS * replications if max_replications is None else max_replications
        max_replications = as_count("max_replications", most, 2)
    elif max_replications is None:
        max_replications = replications
    else:
        raise ValueError("max_replications needs relative_width; for a fixed number, set replications")
    if arrivals is not None and services is not None and queue.patience is None:
        max_replications = 1  # Nothing is random.
    plan = _Plan(
        min(replications, max_replications),
        max_replications,
        _count_servers(queue, max_servers),
        _setting("confidence", confidence, _CONFIDENCE),
        tuple(times.ravel().tolist()),
        fields,
    )
    return _run(queue, trace, _as_key(key), customers, discarded, relative_width, plan)


@functools.partial(jax.jit, static_argnames="plan")
def _run(
    queue: Queue,
    trace: Trace,
    key: PRNGKeyArray,
    customers: Array,
    discarded: Array,
    relative_width: Array | None,
    plan: _Plan,
) -> Simulation:
    queue, trace = _without_derivative((queue, trace))
    valid = queue._is_valid() & trace.is_valid()
    valid &= (queue.servers % 1 == 0) & (queue.servers <= plan.max_servers)
    if relative_width is not None:
        valid &= ~jnp.isnan(relative_width)
    overloaded = is_overloaded(queue, trace)
    diverges = overloaded & (trace.customers is None)
    quantiles = student_quantiles(plan.confidence, plan.max_replications)
    rounds = -(-plan.max_replications // plan.replications)
    used_after = lambda done: jnp.minimum(done * plan.replications, plan.max_replications)

    def run_round(index: Array | int) -> Totals:
        sizes: dict[str, Any] = {"replications": plan.replications, "max_servers": plan.max_servers}
        round_key = jax.random.fold_in(key, index)
        return replicate(queue, trace, round_key, customers, discarded, within=plan.within, **sizes)

    def add_round(carry: tuple[Array, Totals, Array]) -> tuple[Array, Totals, Array]:
        done, totals, _ = carry
        store = lambda old, new: jax.lax.dynamic_update_slice_in_dim(old, new, done * plan.replications, -1)
        totals = jax.tree.map(store, totals, run_round(done))
        intervals = estimate(queue, totals, used_after(done + 1), quantiles)
        assert relative_width is not None
        narrow = jnp.array([is_narrow(intervals[name], relative_width) for name in plan.measures])
        return done + 1, totals, narrow.all()

    if relative_width is None:
        done, totals, converged = jnp.array(1), run_round(0), None
    else:
        size = rounds * plan.replications
        blank = Totals._make(
            [*jnp.zeros((len(Totals._fields) - 1, size)), jnp.zeros((len(plan.within), size))]
        )
        goes_on = lambda carry: (carry[0] < rounds) & ~carry[2] & valid & ~diverges
        done, totals, converged = jax.lax.while_loop(
            goes_on, add_round, (jnp.array(0), blank, jnp.array(False))
        )

    intervals = with_overload(queue, diverges, estimate(queue, totals, used_after(done), quantiles))
    values, low, high = ({name: ends[i] for name, ends in intervals.items()} for i in range(3))
    result = Simulation(
        **values,
        _within=plan.within,
        low=Measures(**low, _within=plan.within),
        high=Measures(**high, _within=plan.within),
        replications=used_after(done),
        converged=converged,
        overloaded=overloaded,
    )
    return spoil(valid, result)


@jax.custom_jvp
def _without_derivative(inputs: tuple[Queue, Trace]) -> tuple[Queue, Trace]:
    return inputs


@_without_derivative.defjvp
def _refuse_derivative(*_: object) -> NoReturn:
    # A sample path's derivative misses every customer whose fate flips: it is 0 for any probability.
    raise ValueError(
        "simulate has no derivative; differentiate jaxq.steady_state, take differences of simulations "
        "that share a key, or pass the queue through jax.lax.stop_gradient"
    )


def _setting(name: str, value: Any, rule: Rule) -> float:
    if is_traced(value):
        raise ValueError(f"{name} must be a concrete number, not a traced value")
    return float(rule.check(name, as_real(name, value)))


def _as_key(key: Any) -> PRNGKeyArray:
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    if dtype == np.uint32 and np.ndim(key) == 1:
        return jax.random.wrap_key_data(key)
    if not (isinstance(key, jax.Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and shape == ()):
        raise ValueError(f"key must be one key, such as jax.random.key(0), got {key!r}")
    return key


def _count_customers(customers: int | None, trace: Trace) -> int:
    if customers is None:
        return trace.customers or _CUSTOMERS
    customers = as_count("customers", customers, 1)
    if trace.customers not in (None, customers):
        raise ValueError(f"customers is {customers}, but the trace has {trace.customers}; leave it out")
    if customers > _MOST_CUSTOMERS:
        raise ValueError(f"customers must be at most {_MOST_CUSTOMERS}, got {customers}; add replications")
    return customers


def _count_servers(queue: Queue, max_servers: int | None) -> int:
    if not is_traced(queue.servers):
        servers = as_count("Queue servers in a simulation", queue.servers, 1)
        return servers if max_servers is None else as_count("max_servers", max_servers, servers)
    if max_servers is None:
        raise ValueError("Queue servers is traced, and it sets array sizes: give simulate a max_servers")
    return as_count("max_servers", max_servers, 1)


def _fields(measures: str | Sequence[str], within: np.ndarray) -> tuple[str, ...]:
    names = list(measures) if isinstance(measures, list | tuple) else [measures]
    if not names or any(name not in _MEASURES for name in names):
        raise ValueError(f"measures must be one or more of {', '.join(_MEASURES)}, got {measures!r}")
    if "service_level" in names and not within.size:
        raise ValueError("measures names service_level, so within must give its times")
    return tuple(_MEASURES[str(name)] for name in names)
