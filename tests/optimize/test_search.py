"""The search, on problems of two parameters. They share one compiled program per float type."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st

from jaxq.optimize import Status, tune

INF = np.inf
MAX_STEPS = 300


def bowl(x):
    return (x[0] - 2) ** 2 + (x[1] - 1) ** 2 + (x[0] - 2) * (x[1] - 1)


def rosenbrock(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


def plateau(x):
    """Least at (10, 120); flattens exponentially in x[1], as a cost does in the threshold."""
    return 300 + (x[0] - 10) ** 2 + 50 * (3 - x[1] / 30) * jnp.exp(-x[1] / 30)


def rippled(x):
    """The plateau with shallow false minima, as rounding leaves in a long computation."""
    return plateau(x) + 10 * jnp.finfo(x.dtype).eps * jnp.cos(x[1] / 100)


def ever_flatter(x):
    return 300 + (x[0] - 10) ** 2 + jnp.exp(-x[1])


def overloads(x):
    """Infinite up to x[0] = 100, NaN below x[1] = 0, and least just beside both."""
    return jnp.where(x[0] > 100, x[0] + 1 / (x[0] - 100), jnp.inf) + x[1] - 0.01 * jnp.log(x[1])


def linear(x):
    return -x[0] - 2 * x[1]


def double_well(x):
    return (x[0] ** 2 - 1) ** 2 + (x[1] - 1) ** 2


def kinked(x):
    return jnp.maximum(x[0] - 0.3, 2 * (0.3 - x[0])) + (x[1] - 1) ** 2


def unconstrained(x):
    return jnp.array([-1, -jnp.inf], x.dtype)


def disc(x):
    return jnp.stack([x @ x - 1, x[0] - 5])


def wedge(x):
    return jnp.stack([x[0] + x[1] - 4, 1e4 * (x[0] + 3 * x[1] - 6)])


def rare_event(x):
    return jnp.stack([jnp.exp(-x[0] / 3) - 0.01, -x[1]])


def contradictory(x):
    return jnp.stack([x.sum() - 1, 2 - x.sum()])


OBJECTIVES = [bowl, rosenbrock, plateau, rippled, ever_flatter, overloads, linear, double_well, kinked]
CONSTRAINTS = [unconstrained, disc, wedge, rare_event, contradictory]
evaluated = []


class Case(NamedTuple):
    objective: object
    start: tuple
    constraints: object = unconstrained
    lower: tuple = (-INF, -INF)
    upper: tuple = (INF, INF)
    units: tuple = (1.0, 1.0)
    cost_unit: float = 1.0


@jax.jit
def compiled(objective, constraints, start, lower, upper, units, cost_unit):
    def cost(p):
        jax.debug.callback(lambda p: evaluated.append(np.array(p)), p)
        return cost_unit * jax.lax.switch(objective, OBJECTIVES, p / units)

    def limits(p):
        return jax.lax.switch(constraints, CONSTRAINTS, p / units)

    bounds = (lower * units, upper * units)
    return tune(cost, start * units, bounds=bounds, constraints=limits, max_steps=MAX_STEPS)


def solve(case, dtype=np.float64):
    evaluated.clear()
    numbers = (case.start, case.lower, case.upper, case.units, case.cost_unit)
    indices = OBJECTIVES.index(case.objective), CONSTRAINTS.index(case.constraints)
    result = compiled(*indices, *(np.asarray(number, dtype) for number in numbers))
    jax.effects_barrier()
    return result


@functools.cache
def rosenbrock_on_the_circle():
    def along(angle):
        return rosenbrock([np.cos(angle), np.sin(angle)])

    angle = scipy.optimize.minimize_scalar(along, bracket=(0.5, 0.7, 0.9), tol=1e-12).x
    return np.cos(angle), np.sin(angle)


OPTIMA = {
    "interior": (Case(bowl, (10, -7)), (2, 1)),
    "start at the optimum": (Case(bowl, (2, 1)), (2, 1)),
    "start at zero": (Case(bowl, (0, 0)), (2, 1)),
    "start far away": (Case(bowl, (1e6, 1e-9)), (2, 1)),
    "start on a bound": (Case(bowl, (0, 5), lower=(0, 0), upper=(5, 5)), (2, 1)),
    "start outside": (Case(bowl, (-3, 9), lower=(0, 0), upper=(5, 5)), (2, 1)),
    "start on a maximum": (Case(double_well, (0, 1), lower=(0, -INF), upper=(5, INF)), (1, 1)),
    "optimum on a bound": (Case(bowl, (0, 0), upper=(1, INF)), (1, 1.5)),
    "optimum in a corner": (Case(linear, (0.5, 0.5), upper=(3, 7)), (3, 7)),
    "optimum just touches a bound": (Case(bowl, (5, 5), lower=(2, -INF)), (2, 1)),
    "fixed parameter": (Case(bowl, (4, 4), lower=(4, -INF), upper=(4, INF)), (4, 0)),
    "curved valley": (Case(rosenbrock, (-1.2, 1)), (1, 1)),
    "tiny gradient": (Case(plateau, (14, 900), lower=(1, 0)), (10, 120)),
    "gradient underflows": (Case(plateau, (14, 1e5), lower=(1, 0)), (10, 120)),
    "noise on a plateau": (Case(rippled, (10, 3100 * np.pi), lower=(1, 0)), (10, 120)),
    "inf and NaN nearby": (Case(overloads, (500, 3)), (101, 0.01)),
    "slack constraints": (Case(bowl, (9, 9), wedge), (2, 1)),
    "vertex": (Case(linear, (0, 0), wedge, lower=(0, 0)), (3, 1)),
    "constraint and bound": (Case(linear, (0, 0), wedge, upper=(INF, 0.5)), (3.5, 0.5)),
    "curved constraint": (Case(linear, (3, -4), disc), (5**-0.5, 2 * 5**-0.5)),
    "valley and constraint": (Case(rosenbrock, (0, 0), disc), rosenbrock_on_the_circle()),
    "small constraint": (Case(plateau, (40, 60), rare_event, lower=(1, 0)), (3 * np.log(100), 120)),
    "small constraint, from the free optimum": (Case(plateau, (10, 120), rare_event), (3 * np.log(100), 120)),
}


@pytest.mark.parametrize(("dtype", "error"), [(np.float64, 1e-6), (np.float32, 2e-3)])
@pytest.mark.parametrize(("units", "cost_unit"), [((1, 1), 1), ((1e-2, 1e3), 1e-6), ((60, 0.1), 1e6)])
@pytest.mark.parametrize("name", OPTIMA)
def test_finds_the_optimum_in_any_units(name, units, cost_unit, dtype, error):
    case, optimum = OPTIMA[name]
    result = solve(case._replace(units=units, cost_unit=cost_unit), dtype)
    assert result.converged, result
    assert result.params.dtype == result.value.dtype == dtype
    at_zero = error if 0 in optimum else 0
    np.testing.assert_allclose(np.divide(result.params, units), optimum, rtol=error, atol=at_zero)
    best = case.objective(np.array(optimum, float))
    np.testing.assert_allclose(result.value / cost_unit, best, rtol=error, atol=error)


FAILURES = {
    "no finite optimum": (Case(ever_flatter, (3, 1)), Status.FLAT),
    "start far along an endless plateau": (Case(ever_flatter, (10, 2000)), Status.FLAT),
    "constraints contradict": (Case(bowl, (0, 0), contradictory), Status.INFEASIBLE),
    "constraint contradicts a bound": (Case(bowl, (3, 3), disc, lower=(2, -INF)), Status.INFEASIBLE),
    "inf at the start": (Case(overloads, (50, 1)), Status.NOT_FINITE),
    "NaN at the start": (Case(overloads, (200, -1)), Status.NOT_FINITE),
    "traced bounds cross": (Case(bowl, (0, 0), lower=(1, 0), upper=(0, 1)), Status.NOT_FINITE),
    "kink": (Case(kinked, (2, 1)), Status.STALLED),
}


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("name", FAILURES)
def test_names_the_failure(name, dtype):
    case, status = FAILURES[name]
    result = solve(case, dtype)
    assert result.status == status, result
    assert not result.converged
    assert result.message in repr(result)


def test_unbounded_objective_runs_out_of_steps():
    result = solve(Case(linear, (1, 1)))
    assert (result.status, result.steps) == (Status.OUT_OF_STEPS, MAX_STEPS)


def test_history_runs_from_the_start_to_the_result():
    result = solve(Case(rosenbrock, (-1.2, 1)))
    path, values = np.asarray(result.history.params), np.asarray(result.history.value)
    assert path.shape == (MAX_STEPS + 1, 2)
    np.testing.assert_array_equal(path[0], (-1.2, 1))
    assert (path[result.steps :] == np.asarray(result.params)).all()
    np.testing.assert_allclose(values, rosenbrock(path.T), atol=1e-12)
    assert (np.diff(values) <= 1e-10).all()


def pairs(low, high):
    return st.tuples(*[st.floats(low, high).map(lambda x: round(x, 3))] * 2)


@given(start=pairs(-9, 9), lower=pairs(-4, 4), width=pairs(0.001, 5))
def test_any_box_agrees_with_scipy_and_is_never_left(start, lower, width):
    upper = np.add(lower, width)
    result = solve(Case(bowl, start, lower=lower, upper=upper))
    root = np.linalg.cholesky([[1, 0.5], [0.5, 1]]).T
    expected = scipy.optimize.lsq_linear(root, root @ [2, 1], (lower, upper), method="bvls").x
    assert result.converged
    np.testing.assert_allclose(result.params, expected, atol=1e-7)
    assert evaluated
    assert ((np.array(evaluated) >= lower) & (np.array(evaluated) <= upper)).all()
