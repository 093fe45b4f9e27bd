"""The state of the search, which is one flat loop so that the objective is compiled once.

Each turn evaluates one trial point and hands it to the current phase:

    START -> PROBE -> REVIEW -> PROPOSE -> TRY -> PROPOSE -> TRY ... -> PROBE -> REVIEW -> DONE

A round measures curvature (PROBE), tests optimality and updates the multipliers (REVIEW), then descends
(PROPOSE, TRY). REVIEW and PROPOSE need no evaluation.
"""

from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxq.optimize._directions import ScaledLBFGS, UserOptimizer
from jaxq.optimize._lagrangian import Lagrangian, Optimality, optimality
from jaxq.optimize._problem import Point, Problem, Scalar, Vector

T = TypeVar("T")

START, PROBE, TRY, REVIEW, PROPOSE, DONE = range(6)

# A diagonal test understates the error in a narrow valley, so the descent aims beyond the tolerance.
POLISH = 1e-2


class Search(eqx.Module):
    """What stays fixed during the search."""

    problem: Problem
    optimizer: ScaledLBFGS | UserOptimizer
    max_steps: int
    tolerance: float


class State(NamedTuple):
    phase: Any
    status: Any
    steps: Any
    point: Point  # the last accepted point
    trial: Vector  # the next to evaluate

    # Probing
    parameter: Any
    attempt: Any
    curvature: Vector  # diagonal of the plain Lagrangian's Hessian
    objective_curvature: Vector

    # Rounds
    lagrangian: Lagrangian
    strength: Scalar  # of the penalty, in balanced weights
    last_gap: Scalar
    origin: Vector  # where this round began
    first_step: Any
    idle_rounds: Any
    was_optimal: Any

    # Descent
    optimizer_state: Any
    stiffness: Vector  # diagonal preconditioner
    direction: Vector
    length: Scalar  # share of `direction` being tried
    stalled: Any

    def merit(self, point: Point) -> Scalar:
        return self.lagrangian.merit(point.value, point.constraints)

    def optimality(self, problem: Problem) -> Optimality:
        return optimality(problem, self.lagrangian, self.point, self.curvature)


def subproblem_solved(search: Search, measured: Optimality) -> Array:
    """Whether the merit function is minimised well enough: roughly, while the multipliers are far off."""
    return measured.stationarity <= jnp.maximum(POLISH * search.tolerance, 0.03 * measured.gap)


def choose(condition: Array, yes: T, no: T) -> T:
    """`jnp.where` over pytrees. Leaves that both share are left alone, which shortens compilation."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), yes, no)
