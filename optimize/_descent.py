"""Steps downhill on the merit function, projected onto the bounds, with a backtracking line search."""

import jax.numpy as jnp

from jaxq.optimize._directions import ScaledLBFGS
from jaxq.optimize._probe import begin_probing
from jaxq.optimize._problem import Point, Problem, Scalar, Vector
from jaxq.optimize._state import PROPOSE, TRY, Search, State, choose, subproblem_solved


def propose(search: Search, state: State) -> State:
    """Ask the optimizer for a direction, and aim the first trial along it."""
    problem, optimizer, point = search.problem, search.optimizer, state.point
    gradient = state.lagrangian.gradient(point)
    free = ~(problem.blocks(point.x, -gradient) | state.optimality(problem).flat)
    gradient = jnp.where(free, gradient, 0)
    if isinstance(optimizer, ScaledLBFGS):
        fresh = state.steps == state.first_step
        direction, memory = optimizer.propose(
            state.optimizer_state, point, gradient, free, state.stiffness, fresh
        )
        direction = _within_reach(problem, point.x, jnp.where(free, direction, 0))
    else:
        direction, memory = optimizer.propose(state.optimizer_state, point, gradient, state.lagrangian)
        direction = jnp.where(free & ~problem.blocks(point.x, direction), direction, 0)
    # Momentum can point uphill: stand still while it turns.
    downhill = (direction @ gradient < 0) & jnp.isfinite(direction).all()
    return _aim(problem, state._replace(optimizer_state=memory), jnp.where(downhill, direction, 0), 1.0)


def read_trial(search: Search, state: State, trial: Point) -> State:
    """Accept the trial point or back off, and end the round when the descent has no more to give."""
    problem, point = search.problem, state.point
    size, step = problem.size(point.x), trial.x - point.x
    slope, end_slope = state.lagrangian.gradient(point) @ step, state.lagrangian.gradient(trial) @ step
    rise = state.merit(trial) - state.merit(point)

    # Near an optimum, values differ by less than their rounding, but slopes still tell (approximate Wolfe).
    rounding = 100 * problem.eps * (jnp.abs(point.value) + jnp.maximum(state.curvature, 0) @ size**2)
    improves = (rise <= 1e-4 * slope) | ((rise <= rounding) & (end_slope <= -0.8 * slope))
    accept = trial.is_finite() & (slope < 0) & improves
    negligible = (jnp.abs(state.length * state.direction) <= problem.eps * size).all()

    parabola_minimum = slope / (2 * (slope - rise))
    shrink = jnp.where(jnp.isfinite(parabola_minimum), jnp.clip(parabola_minimum, 0.1, 0.5), 0.25)
    backed_off = _aim(problem, state, state.direction, state.length * shrink)

    own_steps = isinstance(search.optimizer, ScaledLBFGS)
    moved = state._replace(
        phase=PROPOSE,
        point=choose(accept, trial, point),
        steps=state.steps + 1,
        stalled=negligible & ((state.length < 1) | own_steps),  # a schedule may pause on purpose
    )
    round_over = (
        moved.stalled
        | subproblem_solved(search, moved.optimality(problem))
        | (moved.steps >= jnp.minimum(search.max_steps, state.first_step + 30 + 4 * step.size))
    )
    if own_steps:
        round_over |= state.length < 1e-3  # the measured curvature is out of date
        # Still as steep as before: press on, since L-BFGS learns nothing from such a step.
        further = _within_reach(problem, trial.x, 3 * step)
        steep = accept & (state.length == 1) & (end_slope < 0.9 * slope)
        steep &= state.lagrangian.gradient(trial) @ further < 0
        moved = choose(steep, _aim(problem, moved, further, 1.0), moved)
    moved = choose(round_over, begin_probing(moved), moved)
    return choose(accept | negligible, moved, backed_off)


def _within_reach(problem: Problem, x: Vector, direction: Vector) -> Vector:
    """Shorten a step that might leap over the optimum onto a distant plateau."""
    direction = jnp.where(problem.blocks(x, direction), 0, direction)
    return direction / jnp.maximum(1, (jnp.abs(direction) / (2 * problem.size(x))).max())


def _aim(problem: Problem, state: State, direction: Vector, length: Scalar | float) -> State:
    length = jnp.asarray(length, direction.dtype)
    trial = problem.clip(state.point.x + length * direction)
    return state._replace(phase=TRY, direction=direction, length=length, trial=trial)
