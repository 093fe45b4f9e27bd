"""`simulate`: its arguments, and the rule that decides how many replications to run."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple, overload

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from jaxq._distributions.base import Reals
from jaxq._model import Queue, as_queue
from jaxq._numerics.checks import LIMIT, POSITIVE, Rule, as_count, as_real, is_traced, spoil
from jaxq._numerics.devices import on_every_device
from jaxq._simulation.customers import Trace, as_trace, is_overloaded
from jaxq._simulation.estimates import estimate, is_narrow, student_quantiles, with_overload
from jaxq._simulation.finite import simulate_periods, simulate_times
from jaxq._simulation.guards import can_simulate, without_derivative
from jaxq._simulation.result import Measures, Simulation, as_times
from jaxq._simulation.samples import BusyPeriodSimulation, TransientSimulation
from jaxq._simulation.totals import Totals, replicate

_CUSTOMERS, _PERIOD_CUSTOMERS = 100_000, 10_000
_REPLICATIONS, _TRANSIENT_REPLICATIONS = 32, 10_000
# Customers are numbered in int32.
_MOST_CUSTOMERS = 2_000_000_000
_ROUNDS = 16
_WARM_UP = Rule("a share of the customers, at least 0 and below 1", lambda v: (v >= 0) & (v < 1))
_CONFIDENCE = Rule("above 0 and below 1", lambda v: (v > 0) & (v < 1))
# The field behind each name that `measures` may hold.
_MEASURES = {name: name for name in Measures.__annotations__ if not name.startswith("_")} | {
    "service_level": "_level_of_arrivals"
}
# The options that belong to each kind of simulation. `confidence` and `max_servers` belong to all.
_STEADY = "the steady state (neither times nor busy_periods)"
_OPTIONS = {
    "times": ("replications", "initial_customers", "initial_work"),
    "busy_periods": ("customers",),
    _STEADY: (
        *("customers", "replications", "warm_up", "within", "relative_width", "measures"),
        *("max_replications", "arrivals", "services"),
    ),
}


class _Plan(NamedTuple):
    """The settings that shape the compiled program."""

    replications: int
    max_replications: int
    max_servers: int
    confidence: float
    within: tuple[float, ...]
    measures: tuple[str, ...]


@overload
def simulate(
    queue: Queue, key: PRNGKeyArray, *, times: None = None, busy_periods: None = None, **options: Any
) -> Simulation: ...
@overload
def simulate(
    queue: Queue, key: PRNGKeyArray, *, times: Reals, busy_periods: None = None, **options: Any
) -> TransientSimulation: ...
@overload
def simulate(
    queue: Queue, key: PRNGKeyArray, *, times: None = None, busy_periods: int, **options: Any
) -> BusyPeriodSimulation: ...
def simulate(  # type: ignore[misc]
    queue: Queue,
    key: PRNGKeyArray,
    *,
    times: Reals | None = None,
    initial_customers: int | None = None,
    initial_work: ArrayLike | None = None,
    busy_periods: int | None = None,
    customers: int | None = None,
    replications: int | None = None,
    warm_up: float | None = None,
    confidence: float = 0.99,
    within: Reals | None = None,
    relative_width: ArrayLike | None = None,
    measures: str | Sequence[str] | None = None,
    max_replications: int | None = None,
    arrivals: Reals | None = None,
    services: Reals | None = None,
    max_servers: int | None = None,
) -> Simulation | TransientSimulation | BusyPeriodSimulation:
    """Estimate the behaviour of any queue with a whole number of servers.

    By default this is the steady state. Independent replications start empty. From k of them, an interval
    is `estimate ± t(k - 1)·standard error`, as in Liu (2007), section 4.5.

    Args:
        queue: the model.
        key: a key from `jax.random.key`.
        times: estimate the measures of `transient` at these times, of any shape.
        initial_customers: with `times`, the number present at time 0, all with their whole service ahead.
            Neither the threshold nor patience applies to them.
        initial_work: in place of that, the work that one server has at time 0.
        busy_periods: sample the refusals and the length of this many independent busy periods.
        customers: arrivals in each replication, warm-up included: 100,000, or the length of the trace.
            With `busy_periods`, the arrivals after which a period is flagged as unfinished: 10,000.
        replications: how many run side by side, at least 2: 32, or 10,000 with `times`.
        warm_up: the share of each replication's customers, from its start, that is not counted: 0.1.
        confidence: the level of the intervals.
        within: the times at which to record `service_level`.
        relative_width: add `replications` at a time until `high - low` is below this share of the
            estimate. The result's `converged` says whether that happened.
        measures: the name or names of the measures that `relative_width` applies to: `"mean_wait"`.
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
    options: dict[str, Any] = {
        "initial_customers": initial_customers,
        "initial_work": initial_work,
        "customers": customers,
        "replications": replications,
        "warm_up": warm_up,
        "within": within,
        "relative_width": relative_width,
        "measures": measures,
        "max_replications": max_replications,
        "arrivals": arrivals,
        "services": services,
    }
    given = {name: value for name, value in options.items() if value is not None}
    if times is not None and busy_periods is not None:
        raise ValueError("give times or busy_periods, not both")
    mode = "times" if times is not None else "busy_periods" if busy_periods is not None else _STEADY
    for name in given:
        if name not in _OPTIONS[mode]:
            homes = " or ".join(other for other, names in _OPTIONS.items() if name in names)
            raise ValueError(f"{name} does not go with {mode}; it goes with {homes}")
    queue, key = as_queue(queue), _as_key(key)
    servers, level = _count_servers(queue, max_servers), _setting("confidence", confidence, _CONFIDENCE)
    with on_every_device(queue, key, times, given):
        if times is not None:
            count = as_count("replications", given.get("replications", _TRANSIENT_REPLICATIONS), 2)
            return simulate_times(queue, key, times, initial_customers, initial_work, count, servers, level)
        if busy_periods is not None:
            most = _count_customers(given.get("customers", _PERIOD_CUSTOMERS), Trace(None, None))
            return simulate_periods(
                queue, key, most, as_count("busy_periods", busy_periods, 2), servers, level
            )
        return _simulate_steady(queue, key, servers, level, **given)


def _simulate_steady(
    queue: Queue,
    key: PRNGKeyArray,
    max_servers: int,
    confidence: float,
    *,
    customers: int | None = None,
    replications: int = _REPLICATIONS,
    warm_up: float = 0.1,
    within: Reals = (),
    relative_width: ArrayLike | None = None,
    measures: str | Sequence[str] = "mean_wait",
    max_replications: int | None = None,
    arrivals: Reals | None = None,
    services: Reals | None = None,
) -> Simulation:
    trace = as_trace(arrivals, services)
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
        max_servers,
        confidence,
        tuple(times.ravel().tolist()),
        fields,
    )
    return _run(queue, trace, key, customers, discarded, relative_width, plan)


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
    queue, trace = without_derivative((queue, trace))
    valid = can_simulate(queue, plan.max_servers) & trace.is_valid()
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
