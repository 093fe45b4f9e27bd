"""The smooth search: a coarse scan finds the right valley, and gradients find its floor.

Cost flattens as the threshold grows, so a vanishing gradient alone does not mark an optimum.
"""

import dataclasses
import math
from concurrent.futures import ThreadPoolExecutor

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxq import optimize
from jaxq._cli._compile import quick_jit
from jaxq._cli._costs import Candidate, Measures, Problem

NEGLIGIBLE = 1e-6  # a threshold must save more than this share of the cost to be worth having
_MARGIN = (
    1e-6  # aim this far inside the limit on rejection, so that the optimizer's tolerance stays within it
)
_GROWTH, _GRID_POINTS = 1.6, 80
_RESTARTS = 3


def tune_jointly(problem: Problem) -> Candidate:
    """The best threshold and real-valued number of servers."""
    with ThreadPoolExecutor(1) as pool:
        # A call with everything pinned compiles the descent while the scan compiles and runs.
        pinned = np.ones(2)
        pool.submit(_descend, problem, pinned, pinned, pinned, np.False_)
        seed = _scan_servers(problem)
    for _ in range(_RESTARTS):
        if seed.measures is None:
            break
        fewest = max(problem.load * (1 + 1e-9), 1.0) if math.isinf(seed.threshold) else 1.0
        longest = 0.0 if math.isinf(seed.threshold) else 10 * seed.threshold + 1 / seed.servers
        tuned = _refine(problem, seed, (fewest, math.inf), (0.0, longest))
        # The best threshold moves with the servers, perhaps out of its range or onto the plateau.
        seed = tune_threshold(problem, tuned.servers)
        same_kind = math.isinf(seed.threshold) == math.isinf(tuned.threshold)
        if tuned.converged and same_kind and math.isclose(seed.cost, tuned.cost, rel_tol=10 * NEGLIGIBLE):
            return seed
    return dataclasses.replace(seed, converged=False)


def tune_threshold(problem: Problem, servers: float) -> Candidate:
    """The best threshold for a fixed number of servers."""
    best, bracket = _scan_thresholds(problem, servers)
    # A valley between two grid points shows at them as a far smaller saving than it holds.
    best = unless_negligible(problem, best, NEGLIGIBLE**_GROWTH)
    if math.isfinite(best.threshold):
        best = _refine(problem, best, (servers, servers), bracket)
    return unless_negligible(problem, best)


def unless_negligible(problem: Problem, candidate: Candidate, saving: float = NEGLIGIBLE) -> Candidate:
    """The candidate, or its servers with no threshold if that is as good."""
    unlimited = problem.evaluate(candidate.servers, math.inf)
    if problem.allows(unlimited) and unlimited.cost <= candidate.cost * (1 + saving):
        return Candidate(candidate.servers, math.inf, unlimited, converged=True)
    return candidate


def _scan_servers(problem: Problem) -> Candidate:
    """The best of a coarse grid: staffing by the square-root rule, and far less than the load."""
    load = problem.load
    counts = [*(load + math.sqrt(load) * np.array([1, 0.3, 2, 0, 3.5, -1, 6])), load / 2, 1.0]
    best = Candidate(math.floor(load) + 1, math.nan, None, converged=False)
    for servers in dict.fromkeys(max(float(count), 1.0) for count in counts):
        overflow = max(load - servers, 0.0)  # is turned away whatever the threshold
        if problem.server_price * servers + problem.rejection_price * overflow < best.cost:
            candidate = unless_negligible(problem, _scan_thresholds(problem, servers)[0])
            best = min(best, candidate, key=lambda c: c.cost)
    return best


def _scan_thresholds(problem: Problem, servers: float) -> tuple[Candidate, tuple[float, float]]:
    """The best finite threshold on a geometric grid, and the grid's points on either side of it."""
    best, index = Candidate(servers, math.nan, None, converged=True), 0
    grid = [0.0, *(0.1 / servers * _GROWTH ** np.arange(_GRID_POINTS))]
    overflow = max(problem.load - servers, 0.0)
    limit = problem.max_rejection
    if limit is not None and limit * problem.load <= overflow:
        return best, (0.0, 0.0)
    for i, threshold in enumerate(grid[:-1]):
        measures = problem.evaluate(servers, threshold)
        if math.isnan(measures.cost):
            return dataclasses.replace(best, converged=False), (0.0, 0.0)
        if problem.allows(measures) and measures.cost < best.cost:
            best, index = Candidate(servers, threshold, measures, converged=True), i
        # Waiting only grows from here, so stop once that outweighs all that could still be saved.
        floor = measures.cost - measures.rejection_cost + problem.rejection_price * overflow
        if floor >= best.cost * (1 - 1e-12):
            break
    return best, (grid[max(index - 1, 0)], grid[index + 1])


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
    measures = problem.evaluate(count, threshold)
    if problem.allows(measures) and measures.cost <= seed.cost * (1 + 10 * _MARGIN):
        return Candidate(count, threshold, measures, seed.converged and bool(converged))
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
