"""The augmented Lagrangian, and the optimality conditions in a form that has no units."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxq.optimize._problem import PerConstraint, Point, Problem, Scalar, Vector


def ratio(numerator: Array, denominator: Array) -> Array:
    """A quotient in which 0/0 is 0."""
    return jnp.where(numerator == 0, 0, numerator / denominator)


class Lagrangian(NamedTuple):
    """The merit function `f + Σ (max(0, λ + ρ·c)² - λ²) / 2ρ`, which is `f` when there is no constraint."""

    multipliers: PerConstraint  # λ
    weights: PerConstraint  # ρ

    def excess(self, constraints: PerConstraint) -> PerConstraint:
        """Zero exactly where a constraint is met, and either binds or has no multiplier."""
        return jnp.maximum(constraints, -ratio(self.multipliers, self.weights))

    def merit(self, value: Scalar, constraints: PerConstraint) -> Scalar:
        excess = self.excess(constraints)
        return value + excess @ (self.multipliers + self.weights * excess / 2)

    def prices(self, point: Point) -> PerConstraint:
        """The multipliers for which the plain Lagrangian has the merit function's gradient."""
        return jnp.maximum(0, self.multipliers + self.weights * point.constraints)

    def gradient(self, point: Point) -> Vector:
        return point.gradient + self.prices(point) @ point.jacobian


def constraint_scale(problem: Problem, point: Point) -> PerConstraint:
    """How large each constraint gets when the parameters change by their own size."""
    return jnp.abs(point.jacobian) @ problem.size(point.x) + jnp.abs(point.constraints)


def balanced_weights(problem: Problem, point: Point, objective_curvature: Vector) -> PerConstraint:
    """Penalty weights that convert each constraint's units to the objective's."""
    size = problem.size(point.x)
    variation = (jnp.abs(point.gradient) + jnp.abs(objective_curvature) * size) @ size
    variation = jnp.maximum(variation, problem.eps**0.5 * jnp.abs(point.value))
    scale = constraint_scale(problem, point)
    scale = jnp.where(scale > 0, scale, 1)
    return jnp.where(variation > 0, variation, 1) / scale / scale


class Optimality(NamedTuple):
    """How far a point is from the Karush-Kuhn-Tucker conditions. No number here depends on units."""

    stationarity: Scalar
    gap: Scalar  # from feasibility and complementarity together
    violation: Scalar  # from feasibility alone
    flat: Bool[Array, " n"]  # parameters about which the derivatives say nothing
    doubtful: Bool[Array, " n"]  # flat, or stationary on evidence so faint that it may be noise


def optimality(problem: Problem, lagrangian: Lagrangian, point: Point, curvature: Vector) -> Optimality:
    """Measure the conditions, given the diagonal of the plain Lagrangian's Hessian.

    A gradient is small only beside something else. Here that is the curvature, so that stationarity is each
    parameter's Newton step as a share of its size, plus the pull of the constraints that balance it. On a
    plateau the curvature fades with the gradient, and the quotient stays large.
    """
    size, gradient = problem.size(point.x), lagrangian.gradient(point)
    restoring = jnp.maximum(curvature, 0) * size + lagrangian.prices(point) @ jnp.abs(point.jacobian)
    influence = ratio((restoring + jnp.abs(gradient)) * size, jnp.abs(point.value))
    # Near zero a parameter's size says little about its range; the start says more.
    stretch = jnp.where(jnp.abs(point.x) < problem.unit, problem.span / size, 1)
    flat, movable = influence * stretch**2 <= 16 * problem.eps, problem.lower < problem.upper
    residual = jnp.where(flat | problem.blocks(point.x, -gradient), 0, ratio(jnp.abs(gradient), restoring))
    scale = constraint_scale(problem, point)
    return Optimality(
        stationarity=residual.max(),
        gap=ratio(jnp.abs(lagrangian.excess(point.constraints)), scale).max(initial=0),
        violation=ratio(point.constraints, scale).max(initial=0),
        flat=flat & movable,
        doubtful=(influence <= 1e4 * problem.eps) & (residual <= 0.1) & movable,
    )
