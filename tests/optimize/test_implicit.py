"""Derivatives of the optimum, against a closed form and against finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxq.optimize import tune


@jax.jit
def tuned(settings):
    weight, budget, cap = settings
    result = tune(
        lambda x: weight / x[0] + 1 / x[1] + 4 / x[2] + x.sum(),
        jnp.ones(3) * cap,
        bounds=(0.0, [None, None, cap]),
        constraints=lambda x: (x.sum() - budget, x[0] - jnp.inf),
        tolerance=1e-10,
    )
    return jnp.append(result.params, result.value)


def closed_form(settings):
    """Right while cap < 2 and, if the budget binds, the cap still does."""
    weight, budget, cap = settings
    shares = jnp.stack([jnp.sqrt(weight), 1.0])
    x = jnp.append(shares * jnp.minimum(1, (budget - cap) / shares.sum()), cap)
    return jnp.append(x, weight / x[0] + 1 / x[1] + 4 / x[2] + x.sum())


def derivatives(function):
    def reverse(settings):
        jacobian, value = jax.jacrev(lambda s: (function(s),) * 2, has_aux=True)(settings)
        return (jacobian, value), jacobian

    def all_orders(settings):
        (second, forward), backward = jax.jacfwd(reverse, has_aux=True)(settings)
        return {"forward": forward, "reverse": backward, "second": second}

    return jax.jit(all_orders)


of_tuned, of_closed_form = derivatives(tuned), derivatives(closed_form)
SETTINGS = {"budget binds": np.array([3.0, 2.5, 0.5]), "budget is slack": np.array([3.0, 9.0, 1.5])}


@pytest.mark.parametrize("name", SETTINGS)
def test_against_the_closed_form(name):
    got, expected = of_tuned(SETTINGS[name]), of_closed_form(SETTINGS[name])
    for order in expected:
        np.testing.assert_allclose(got[order], expected[order], rtol=1e-7, atol=1e-8, err_msg=order)


@pytest.mark.parametrize("name", SETTINGS)
def test_against_finite_differences(name):
    settings = SETTINGS[name]
    differences = [(tuned(settings + step) - tuned(settings - step)) / 2e-4 for step in 1e-4 * np.eye(3)]
    np.testing.assert_allclose(of_tuned(settings)["reverse"], np.transpose(differences), atol=1e-5)


def test_no_derivative_without_an_optimum():
    infeasible = np.array([3.0, -1.0, 0.5])
    assert np.isfinite(tuned(infeasible)).all()
    for order, derivative in of_tuned(infeasible).items():
        assert np.isnan(derivative).all(), order
