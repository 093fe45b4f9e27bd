"""Settling the plan with the exact solver.

The smooth search has already found the valley. A search along one line from there needs no gradient
of the exact solver, which would take longer to compile than the whole search takes to run.
"""

import dataclasses
import functools
import math
from collections.abc import Callable

from scipy.optimize import brentq, minimize_scalar

from jaxq._cli import _search
from jaxq._cli._costs import Candidate, Problem
from jaxq._cli._plan import Plan, settle
from jaxq._steady.exact import within_limit

# The line is log(1 + servers·threshold), on which the cost bends about evenly.
_STRIDE, _FURTHEST = 0.3, 40.0
_SPARE_SERVERS = 2


class _TooLarge(Exception):
    pass


def settle_exactly(problem: Problem, start: float) -> tuple[Problem, Plan]:
    """The plan and the problem that priced it, which is `problem` itself if `Exact()` is out of reach."""
    phases, most = problem.service.phases, round(start) + _SPARE_SERVERS
    smooth = functools.cache(functools.partial(_search.tune_threshold, problem))

    def best_with(servers: int) -> Candidate:
        nonlocal most
        if not within_limit(phases, servers):
            raise _TooLarge
        # Each new size is a new program, so a long walk must not grow it one server at a time.
        most = most if servers <= most else 2 * servers
        while not within_limit(phases, most):
            most -= 1
        return _best_threshold(dataclasses.replace(problem, exact_up_to=most), smooth(servers))

    try:
        plan = settle(best_with, start) if phases > 1 else None
    except _TooLarge:
        plan = None
    if plan is None:
        return problem, settle(smooth, start)
    return dataclasses.replace(problem, exact_up_to=most), plan


def _best_threshold(problem: Problem, guess: Candidate) -> Candidate:
    servers, limit = guess.servers, problem.max_rejection
    if limit is not None and (limit == 0 or limit * problem.load <= problem.load - servers):
        return _search.unless_negligible(problem, Candidate(servers, math.nan, None, converged=True))
    measures = functools.cache(lambda place: problem.evaluate(servers, math.expm1(place) / servers))
    cost = lambda place: float(measures(place).cost)
    place = math.log1p(servers * guess.threshold) if math.isfinite(guess.threshold) else 0.0

    lowest = 0.0
    if limit is not None and not problem.allows(measures(0.0)):
        excess = lambda place: float(measures(place).rejection_probability) / limit - 1
        high = place + _STRIDE
        while excess(high) > 0 and high < _FURTHEST:
            high += _STRIDE
        if not excess(high) <= 0:
            return Candidate(servers, math.nan, None, converged=False)
        lowest = brentq(excess, 0.0, high, xtol=1e-8) + 2e-8

    low, place, high = _downhill(cost, max(place, lowest), lowest)
    if place > lowest or cost(lowest + 1e-4) < cost(lowest):
        found = minimize_scalar(cost, bounds=(low, high), method="bounded", options={"xatol": 1e-4})
        place = min(place, float(found.x), key=cost)
    if not problem.allows(measures(place)):
        return Candidate(servers, math.nan, None, converged=False)
    best = Candidate(servers, math.expm1(place) / servers, measures(place), converged=place < _FURTHEST)
    return _search.unless_negligible(problem, best)


def _downhill(cost: Callable[[float], float], place: float, lowest: float) -> tuple[float, float, float]:
    """Walk until neither neighbour is cheaper. A level step goes down, and so off a plateau."""
    low, high = max(place - _STRIDE, lowest), place + _STRIDE
    while low < place and cost(low) <= cost(place) * (1 + 1e-12):
        low, place, high = max(low - _STRIDE, lowest), low, place
    while place < _FURTHEST and cost(high) < cost(place) * (1 - 1e-12):
        low, place, high = place, high, high + _STRIDE
    return low, place, high
