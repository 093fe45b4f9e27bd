import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.integrate import quad
from scipy.optimize import minimize_scalar

import jaxq
from jaxq.optimize import ExcessCost, StepCost, optimal_exclusion

POISSON = jaxq.Queue(arrival_rate=1, service=jaxq.Exponential(1))
CLOCKWORK = jaxq.Queue(interarrival=jaxq.Deterministic(1), service=jaxq.Exponential(1))


def value_iteration(cost, gamma, penalty, size):
    """Equations 11 and 12, run long enough."""
    ages = np.arange(-30, size + 1)
    leave, values = stats.poisson(gamma).pmf(ages[:, None] - ages), np.zeros(len(ages))
    for _ in range(20_000):
        after, older = leave @ values, np.append(values[1:], np.inf)
        busy = cost(ages / gamma) + (gamma * np.minimum(older, after + gamma * penalty) + after) / (gamma + 1)
        new = np.where(ages > 0, busy, (gamma * older + values) / (gamma + 1))
        gain, values = new[31] - values[31], new - new[31]
    return gain, (after + gamma * penalty < older)[31:]


@pytest.mark.parametrize(
    ("cost", "plain"),
    [
        (None, lambda age: age),
        (ExcessCost(1), lambda age: np.maximum(age - 1, 0)),
        (StepCost(2), lambda age: age >= 2),
        (lambda age: 9.0 * ((age > 1) & (age < 3)), lambda age: 9.0 * ((age > 1) & (age < 3))),
    ],
)
def test_policy_iteration_matches_value_iteration(cost, plain):
    best = optimal_exclusion(CLOCKWORK, penalty=2, cost=cost, method=jaxq.AgeChain(3, ages=30))
    gain, policy = value_iteration(plain, 3, 2, 30)
    assert_allclose(best.cost, gain, rtol=1e-9)
    assert best.policy.tolist() == policy.tolist()
    assert best.is_threshold == policy[policy.argmax() :].all()


def test_a_bound_that_binds_is_reported_or_raised():
    short = optimal_exclusion(CLOCKWORK, penalty=1000, method=jaxq.AgeChain(3, ages=30))
    assert short.bound_binds and not short.converged
    grown = optimal_exclusion(CLOCKWORK, penalty=100, method=jaxq.AgeChain(120))
    assert grown.converged and grown.deadline > 1000 / 120


@pytest.mark.parametrize(
    ("cost", "plain"), [(None, lambda age: age), (ExcessCost(1), lambda age: max(age - 1, 0))]
)
def test_the_exact_deadline_at_load_one(cost, plain):
    """At load 1 every age up to the deadline has density 1 / (deadline + 1)."""
    known = minimize_scalar(lambda d: (quad(plain, 0, d, points=[1])[0] + 10) / (d + 1), (2, 5), tol=1e-12)
    best = optimal_exclusion(POISSON, penalty=10, cost=cost)
    assert best.converged
    assert_allclose([best.deadline, best.cost], [known.x, known.fun], rtol=1e-6)


@pytest.mark.thorough
def test_a_step_cost_stops_at_its_target_and_a_hidden_jump_is_refused():
    best = optimal_exclusion(POISSON, penalty=0.5, cost=StepCost(2))
    assert_allclose([best.deadline, best.cost], [2, 0.5 / 3], rtol=1e-4)
    with pytest.raises(ValueError, match="cost jumps"):
        optimal_exclusion(POISSON, penalty=0.5, cost=lambda age: age > 0.5)


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="penalty must be"):
        optimal_exclusion(POISSON, penalty=-1)
    with pytest.raises(ValueError, match="limit here is 4,000"):
        optimal_exclusion(POISSON, penalty=1, method=jaxq.AgeChain(3, ages=10**6))
