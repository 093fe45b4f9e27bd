"""`steady_state`: the choice of a solver."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from jaxq._distributions.phase_type import PhaseTypeFamily, is_exponential
from jaxq._methods import ApproximationI, ApproximationII
from jaxq._model import Queue, as_queue
from jaxq._numerics.checks import spoil, spoil_numbers
from jaxq._steady import phase_type
from jaxq._steady.result import SteadyState

Method = ApproximationI | ApproximationII


def steady_state(queue: Queue, method: Method | None = None) -> SteadyState:
    """The long-run behaviour of a queue.

    Args:
        queue: Poisson arrivals and phase-type service, with or without a threshold.
        method: `ApproximationII()` by default. The result's `exact` says whether the method is exact
            for this queue.

    Example:
        >>> def rejected(servers):
        ...     queue = jaxq.Queue(arrival_rate=9, service=jaxq.Exponential(1), servers=servers, threshold=2)
        ...     return jaxq.steady_state(queue).rejection_probability
        >>> print(f"{jax.grad(rejected)(10.0):.5f}")
        -0.01711
    """
    solver, options = _choose(as_queue(queue), ApproximationII() if method is None else method)
    return _run(queue, solver, tuple(options.items()))


def _choose(queue: Queue, method: Method) -> tuple[Callable[..., SteadyState], dict[str, Any]]:
    if not isinstance(method, Method):
        raise ValueError(f"method must be ApproximationI() or ApproximationII(), got {method!r}")
    others = (queue.interarrival, queue.patience, queue.deadline, queue.waiting_room)
    if any(field is not None for field in others) or not isinstance(queue.service, PhaseTypeFamily):
        raise ValueError(
            f"steady_state has no solver for {queue._describe()}. It solves M/PH/s with a threshold"
        )
    one_server = queue._has_one_server()
    # The two approximations coincide for one server or exponential service, and the first is cheaper.
    forced = isinstance(method, ApproximationII) and not (one_server or is_exponential(queue.service))
    return phase_type.solve, {"forced": forced, "one_server": one_server}


@functools.partial(jax.jit, static_argnums=(1, 2))
def _run(queue: Queue, solver: Callable[..., SteadyState], options: tuple) -> SteadyState:
    valid = queue._is_valid()
    return spoil(valid, solver(spoil_numbers(valid, queue), **dict(options)))
