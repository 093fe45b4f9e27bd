"""`busy_period`: its arguments and the queues it takes."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxq._busy.result import BusyPeriod
from jaxq._busy.transform import Workload
from jaxq._distributions.base import clip_probability
from jaxq._distributions.phase_type import PhaseTypeFamily, is_exponential
from jaxq._model import Queue, as_queue
from jaxq._numerics.checks import NON_NEGATIVE, is_traced, spoil, spoil_numbers
from jaxq._numerics.precision import full_precision


def busy_period(queue: Queue, initial_work: ArrayLike | None = None) -> BusyPeriod:
    """The distribution of the time until a server is free (Liu 2007, chapter 3; Legros 2019, section 6).

    Args:
        queue: M/PH/1 or M/M/s, with or without a threshold. With several servers this is the full
            busy period, during which all are busy.
        initial_work: the offered wait at the start, below or above the threshold. By default the period
            starts when an arrival takes the last free server.

    Example:
        >>> queue = jaxq.Queue(arrival_rate=1, service=jaxq.Exponential(1), threshold=1)
        >>> period = jaxq.busy_period(queue)
        >>> print(f"{period.mean():.3f} {period.var():.3f}")
        2.000 5.667
    """
    plain = as_queue(queue)._fixed_patience_as_threshold()
    others = (plain.interarrival, plain.patience, plain.deadline, plain.waiting_room)
    one_fast_server = is_exponential(queue.service) or queue._has_one_server() or is_traced(queue.servers)
    if any(field is not None for field in others) or not (
        isinstance(queue.service, PhaseTypeFamily) and one_fast_server
    ):
        raise ValueError(
            f"busy_period has no solver for {queue._describe()}. It solves M/PH/1 and M/M/s, with or "
            "without a threshold; jaxq.fit gives a phase-type service time"
        )
    return _solve(
        queue, None if initial_work is None else NON_NEGATIVE.admit("initial_work", initial_work, 0)
    )


@jax.jit
@full_precision
def _solve(queue: Queue, work: Array | None) -> BusyPeriod:
    valid = queue._is_valid() & (is_exponential(queue.service) | (queue.servers == 1))
    valid &= work is None or ~jnp.isnan(work)
    queue = spoil_numbers(valid, queue._fixed_patience_as_threshold())
    assert isinstance(queue.service, PhaseTypeFamily)
    threshold = jnp.array(jnp.inf) if queue.threshold is None else queue.threshold
    model = Workload(queue.service, queue.servers, queue._rate(), threshold, work)
    atom = jnp.zeros(()) if work is None else jnp.exp(-model.rate * model.exposed_work())
    z = model.near_zero()
    endless = jnp.where(
        (threshold == jnp.inf) & (model.load() > 1), clip_probability(z * model.survival(z)[0]), 0
    )
    return spoil(valid, BusyPeriod(jnp.zeros(()) if work is None else work, atom, endless, model))
