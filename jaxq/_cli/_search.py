"""The smooth search: a coarse scan finds the right valley, and gradients find its floor.

Cost flattens as the threshold grows, so a vanishing gradient alone does not mark an optimum.
"""

import math
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxq import optimize
from jaxq._cli._compile import quick_jit
from jaxq._cli._costs import CURVE_POINTS, Candidate, Measures, Problem

NEGLIGIBLE = 1e-6  # a threshold must save more than this share of the cost to be worth having
_MARGIN = (
    1e-6  # aim this far inside the limit on rejection, so that the optimizer's tolerance stays within it
)


def tune_jointly(problem: Problem) -> Candidate:
    """The best threshold and real-valued number of servers."""
    load = problem.load
    spread = math.sqrt(max(load, 1.0))
    counts = np.concatenate([np.geomspace(1, max(load, 1.0), 6), load + spread * np.linspace(-3, 6, 19)])
    with ThreadPoolExecutor(1) as pool:
        # A call with everything pinned compiles the descent while the scan compiles and runs.
        pinned = np.ones(2)
        pool.submit(_descend, problem, pinned, pinned, pinned, np.False_)
        seed = min((_scan(problem, s).best for s in np.unique(np.maximum(counts, 1.0))), key=lambda c: c.cost)
    if seed.measures is None:
        return seed
    most = 2 * load + 100 * spread
    if math.isinf(seed.threshold):
        servers, thresholds = (max(load * (1 + 1e-9), 1.0), most), (0.0, 0.0)
    else:
        servers, thresholds = (1.0, most), (0.0, 10 * seed.threshold + 1 / spread)
    tuned = _refine(problem, seed, servers, thresholds)
    # The best threshold moves with the servers, perhaps out of the box or onto the plateau.
    check = tune_threshold(problem, tuned.servers)
    in_one_valley = check.cost >= tuned.cost * (1 - 1e-4)
    return Candidate(check.servers, check.threshold, check.measures, tuned.converged and in_one_valley)


def tune_threshold(problem: Problem, servers: float) -> Candidate:
    """The best threshold for a fixed number of servers."""
    seed, bracket = _scan(problem, servers)
    if seed.measures is None or math.isinf(seed.threshold):
        return seed
    return _refine(problem, seed, (servers, servers), bracket)


class _Scan(NamedTuple):
    best: Candidate
    bracket: tuple[float, float] = (0.0, 0.0)  # the thresholds on either side of the best


def _scan(problem: Problem, servers: float) -> _Scan:
    shortest = 1e-3 / max(problem.load, 1.0)
    slowest_phase = 1 / np.min(np.asarray(problem.service.rates))
    longest = 1e3 * max(slowest_phase, 1.0) + 10 * problem.rejection_price / problem.wait_price
    thresholds = np.concatenate([[0.0], np.geomspace(shortest, longest, CURVE_POINTS - 2), [np.inf]])
    curve = problem.curve(servers, thresholds)
    allowed = np.isfinite(curve.cost)
    if problem.max_rejection == 0:
        allowed &= np.isinf(thresholds)
    elif problem.max_rejection is not None:
        allowed &= np.asarray(curve.rejection_probability) <= problem.max_rejection
    if not allowed.any():
        return _Scan(Candidate(servers, math.nan, None, converged=not np.isnan(curve.cost[:-1]).any()))

    costs = np.where(allowed, curve.cost, np.inf)
    best = CURVE_POINTS - 1 if costs[-1] <= costs.min() * (1 + NEGLIGIBLE) else int(costs.argmin())
    candidate = Candidate(servers, thresholds[best], jax.tree.map(lambda x: x[best], curve), converged=True)
    if math.isinf(candidate.threshold):
        return _Scan(candidate)
    low, high = max(best - 1, 0), min(best + 1, CURVE_POINTS - 2)
    return _Scan(candidate, (thresholds[low], thresholds[high]))


def _refine(
    problem: Problem, seed: Candidate, servers: tuple[float, float], thresholds: tuple[float, float]
) -> Candidate:
    """Descend from `seed` within the ranges given. If that fails, the seed comes back marked as such."""
    unlimited = np.isinf(seed.threshold)
    start = np.array([seed.servers, 0.0 if unlimited else seed.threshold], dtype=np.float64)
    lower, upper = np.array([servers, thresholds], dtype=np.float64).T
    point, converged = _descend(problem, start, lower, upper, unlimited)
    count, threshold = point.tolist()
    threshold = math.inf if unlimited else threshold
    measures = problem.curve(count, threshold)
    within_limit = problem.max_rejection is None or measures.rejection_probability <= problem.max_rejection
    if within_limit and measures.cost <= seed.cost * (1 + 10 * _MARGIN):
        return Candidate(count, threshold, measures, bool(converged))
    return Candidate(seed.servers, seed.threshold, seed.measures, converged=False)


@quick_jit
def _descend(
    problem: Problem,
    start: Float[Array, "2"],
    lower: Float[Array, "2"],
    upper: Float[Array, "2"],
    unlimited: Bool[Array, ""],
) -> tuple[Float[Array, "2"], Bool[Array, ""]]:
    """Tune (servers, threshold). Every search reuses this one compiled program."""

    def measures(point: Float[Array, "2"]) -> Measures:
        return problem.measures(point[0], jnp.where(unlimited, jnp.inf, point[1]))

    def excess_rejection(point: Float[Array, "2"]) -> Float[Array, ""]:
        # In logarithms, because rejection falls exponentially; softened, because it reaches 0.
        limit = jnp.maximum(jnp.asarray(problem.max_rejection), 1e-100)
        return jnp.log((measures(point).rejection_probability / limit + 0.01) / 1.01) + _MARGIN

    result = optimize.tune(
        lambda point: measures(point).cost,
        start,
        bounds=(lower, upper),
        constraints=None if problem.max_rejection is None else excess_rejection,
    )
    return result.params, result.converged
