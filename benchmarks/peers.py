"""The library beside its peers. Answers are compared before anything is timed; a missing peer is skipped."""

import importlib
import math

import jax
import kernels
import numpy as np
import scipy.linalg
from timing import duration, row, table, timed

import jaxq

LOADS = np.random.default_rng(0).uniform(5, 200, 10_000)
TIMES = np.linspace(0.1, 10, 100)
EXPONENTIAL = jaxq.Exponential(1)


def compare(name, peer, inputs, ours, theirs, sampled=None, **tolerance):
    """One call, then all of `inputs`. A slow peer is timed on the first `sampled`, and scaled up."""
    some = inputs[:sampled].tolist()
    known, slow, _ = timed(lambda: [theirs(x) for x in some], 1)
    jax.clear_caches()
    for label, count, run in (
        ("one call", 1, lambda: ours(some[0])),
        (
            f"{len(inputs):,} at once",
            len(inputs),
            lambda: ours(inputs) if ours is inverse else jaxq.sweep(ours, x=inputs),
        ),
    ):
        found, fast, compiling = timed(run, 3)
        np.testing.assert_allclose(np.ravel(found)[: len(some)], known[:count], **tolerance)
        against = slow / len(some) * count
        row(
            f"{name}, {label}",
            duration(fast),
            duration(compiling),
            f"{peer}: {duration(against)}",
            f"{against / fast:,.3g}×" if against < 1000 * fast else f"{against / fast:,.0f}×",
        )


def pyworkforce(queuing):
    def staffed(x, **more):
        queue = jaxq.Queue(arrival_rate=x, service=EXPONENTIAL, **more)
        return jaxq.optimize.staff(queue, service_level=0.9, within=0.05).servers

    theirs = lambda model, x, **more: model(x, aht=1, asa=0.05, interval=1, **more).required_positions(0.9)[
        "raw_positions"
    ]
    compare("Erlang C staffing", "pyworkforce", LOADS, staffed, lambda x: theirs(queuing.ErlangC, x), rtol=0)
    if hasattr(queuing, "ErlangA"):
        ours = lambda x: staffed(x, patience=jaxq.Exponential(0.5))
        compare(
            "Erlang A staffing",
            "pyworkforce",
            LOADS,
            ours,
            lambda x: theirs(queuing.ErlangA, x, patience=2),
            5,
            rtol=0,
        )


def line_erlang_a(abandonment):
    def ours(x):
        queue = jaxq.Queue(arrival_rate=x, service=EXPONENTIAL, servers=100, patience=jaxq.Exponential(0.5))
        return jaxq.steady_state(queue).rejection_probability

    theirs = lambda x: abandonment.qsys_erlanga(x, 1, 0.5, 100)["probAbandon"]
    compare("M/M/100 with impatience", "line-solver", 80 + LOADS / 5, ours, theirs, 50, rtol=1e-7)


def transform(s):
    return 1 / (s + 1) ** 2


@jax.jit
def inverse(x):
    return jaxq.invert_laplace(transform, x)


def line_inversion(lti):
    compare(
        "Euler inversion",
        "line-solver",
        TIMES,
        inverse,
        lambda t: lti.laplace_invert_euler(transform, t),
        atol=1e-8,
    )


def mpmath_inversion(mpmath):
    compare(
        "inversion", "mpmath", TIMES, inverse, lambda t: float(mpmath.invertlaplace(transform, t)), atol=1e-9
    )


def scipy_loop(_):
    ours, theirs = kernels.loss_and_wait(jaxq.Erlang(2, 2)), kernels.by_expm(2, scipy.linalg.expm)
    compare(
        "M/E2/1 with a threshold",
        "a SciPy loop",
        LOADS / 150,
        lambda x: ours(x, 2.0),
        lambda x: theirs(x, 2.0),
        1000,
        rtol=1e-9,
    )


def ciw_simulation(ciw):
    def theirs(customers=30_000):
        ciw.seed(0)
        laws = {
            "arrival_distributions": [ciw.dists.Exponential(7)],
            "service_distributions": [ciw.dists.Exponential(1)],
        }
        run = ciw.Simulation(ciw.create_network(**laws, number_of_servers=[10]))
        run.simulate_until_max_customers(customers)
        return np.mean([record.waiting_time for record in run.get_all_records()])

    queue = jaxq.Queue(arrival_rate=7, service=EXPONENTIAL, servers=10)
    found, fast, compiling = timed(
        lambda: jaxq.simulate(queue, jax.random.key(0), customers=31_250).mean_wait, 3
    )
    known, slow, _ = timed(theirs, 0)
    assert math.isclose(found, known, rel_tol=0.25)
    slow *= 1e6 / 30_000
    row(
        "simulating a million customers of M/M/10",
        duration(fast),
        duration(compiling),
        f"Ciw: {duration(slow)}",
        f"{slow / fast:,.0f}×",
    )


PEERS = {
    "pyworkforce.queuing": pyworkforce,
    "line_solver.api.qsys.abandonment": line_erlang_a,
    "line_solver.api.lti": line_inversion,
    "mpmath": mpmath_inversion,
    "scipy": scipy_loop,
    "ciw": ciw_simulation,
}

if __name__ == "__main__":
    table("Work", "jaxq", "Compiling", "Peer", "Ratio")
    missing = []
    for name, benchmark in PEERS.items():
        try:
            module = importlib.import_module(name)
        except ImportError:
            missing.append(name)
        else:
            benchmark(module)
    if missing:
        print(f"\nSkipped, as not installed: {', '.join(missing)}")
