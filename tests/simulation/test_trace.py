import functools

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxq
from tests.simulation.event_reference import replay

KEY = jax.random.key(0)
UNIT = jaxq.Exponential(1)
LIMITS = st.sampled_from([0, 0.5, 1.25, 3, np.inf])


@pytest.mark.parametrize(
    ("room", "impatience"), [(None, "renege"), (0, "renege"), (3, "renege"), (2, "balk")]
)
@given(
    seed=st.integers(0, 1000),
    servers=st.integers(1, 4),
    threshold=LIMITS,
    patience=LIMITS,
    deadline=st.sampled_from([1, 2.5, np.inf]),
    ties=st.booleans(),
    skip=st.sampled_from([0, 30, 270]),
)
def test_agrees_with_an_event_list(
    room, impatience, seed, servers, threshold, patience, deadline, ties, skip
):
    random = np.random.default_rng(seed)
    gaps, services = random.exponential(1 / servers, 300), random.exponential(1, 300)
    if ties:
        gaps, services = np.round(4 * gaps) / 4, np.ceil(4 * services) / 4
    arrivals, patience = 5 + np.cumsum(gaps), min(patience, 1e6)
    shared = {"servers": servers, "deadline": deadline}
    queue = jaxq.Queue(
        arrival_rate=1,
        service=UNIT,
        threshold=threshold,
        patience=jaxq.Deterministic(max(patience, 0.25)),
        waiting_room=room,
        impatience=impatience,
        **shared,
    )
    trace = {"arrivals": arrivals, "services": services}
    result = jaxq.simulate(queue, KEY, **trace, warm_up=skip / 300, within=[0, 0.75], max_servers=4)
    limit = min(threshold, max(patience, 0.25))
    expected, waits = replay(**trace, **shared, limit=limit, room=room, balk=impatience == "balk", skip=skip)
    assert {name: float(getattr(result, name)) for name in expected} == pytest.approx(expected, abs=1e-10)
    in_time = np.array([sum(wait <= t for wait in waits) for t in (0.75, 0)])
    np.testing.assert_allclose(result.service_level([0.75, 0]), in_time / (300 - skip))
    np.testing.assert_allclose(result.service_level([0.75, 0], of="served"), in_time / len(waits))


def test_a_full_trace_is_replayed_once_and_keeps_the_digits_of_timestamps():
    queue = jaxq.Queue(arrival_rate=1, service=UNIT)
    with jax.enable_x64(False):
        result = jaxq.simulate(queue, KEY, arrivals=1.7e9 + np.arange(3), services=[2, 2, 2], warm_up=0)
    assert result.low.mean_wait == result.mean_wait == result.high.mean_wait == 1
    assert (result.replications, result.utilization, result.throughput) == (1, 1, 0.5)
    assert result.overloaded


def test_recorded_arrivals_meet_random_services():
    # In D/M/1/1 an arrival is lost if the last service outlasts the gap.
    queue = jaxq.Queue(arrival_rate=99, service=UNIT, waiting_room=0)
    result = jaxq.simulate(queue, KEY, arrivals=np.arange(2000))
    assert result.low.rejection_probability < np.exp(-1) < result.high.rejection_probability
    assert result.rejection_probability == pytest.approx(np.exp(-1), rel=0.03)


def test_recorded_services_meet_random_arrivals_and_a_traced_bad_one_gives_nan():
    run = functools.partial(jaxq.simulate, jaxq.Queue(arrival_rate=0.5, service=jaxq.Exponential(9)), KEY)
    services = np.ones((2, 4000))
    services[1, 7] = -1
    waits = jax.vmap(lambda services: run(services=services).mean_wait)(services)
    assert waits[0] == pytest.approx(0.5, rel=0.05)  # M/D/1
    assert np.isnan(waits[1])
