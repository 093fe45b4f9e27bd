"""The interface: pytrees, optimizers, transforms and bad input."""

import doctest

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from jaxq.optimize import Status, _tune, tune


def test_docstring_example():
    assert doctest.testmod(_tune) == (0, 4)


def test_any_pytree_with_prefix_bounds():
    calls = []

    def cost(p):
        calls.append(p["name"])
        return (
            (p["servers"] - 2.5) ** 2 + jnp.sum((p["grid"] - 3) ** 2) + sum((x + 1) ** 2 for x in p["pair"])
        )

    start = {"servers": 7, "grid": np.zeros((2, 2)), "pair": (1.0, jnp.float32(2)), "name": "desk"}
    lower = {"servers": None, "grid": -np.inf, "pair": 0, "name": None}
    upper = {"servers": 9, "grid": [1.0, np.inf], "pair": None, "name": None}
    result = tune(cost, start, bounds=(lower, upper))
    assert result.message == "converged"
    assert calls == ["desk"], "the objective is traced once"
    assert result.params["name"] == "desk"
    assert result.params["pair"] == (0, 0)
    np.testing.assert_allclose(result.params["servers"], 2.5)
    np.testing.assert_allclose(result.params["grid"], [[1, 3], [1, 3]])
    assert result.history.params["grid"].shape == (501, 2, 2)


OPTIMIZERS = {
    "adam and sgd, by label": optax.partition(
        {"adam": optax.adam(optax.linear_schedule(0, 0.1, 10)), "sgd": optax.sgd(0.1)},
        {"a": "adam", "b": "sgd", "c": "adam"},
    ),
    "with its own line search": optax.lbfgs(),
}


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_optax_optimizers(name):
    result = tune(
        lambda p: sum((x - 2) ** 2 for x in p.values()),
        {"a": 5.0, "b": 0.0, "c": 0.5},
        bounds=(0, {"a": None, "b": None, "c": 1}),
        constraints=[lambda p: {"budget": p["a"] + 2 * p["b"] - 3}, lambda p: p["a"] - 10],
        optimizer=OPTIMIZERS[name],
    )
    assert result.converged, result
    np.testing.assert_allclose([result.params[key] for key in "abc"], [1.4, 0.8, 1], rtol=1e-6)


def service_rate(arrival_rate):
    """The M/M/1 rate with the least `rate + 4 * mean number in system` is λ + 2√λ."""

    def cost(rate):
        return rate + 4 * arrival_rate / (rate - arrival_rate)

    return tune(cost, 2 * arrival_rate + 1, bounds=(arrival_rate, None), max_steps=100)


def test_a_thousand_scenarios_in_float32_with_one_bad():
    rates = np.geomspace(1e-2, 1e3, 1000, dtype=np.float32)
    rates[0] = np.nan
    with jax.enable_x64(False):
        result = jax.jit(jax.vmap(service_rate))(rates)
    assert result.status[0] == Status.NOT_FINITE
    assert result.message.startswith("999 converged; 1 NaN")
    np.testing.assert_allclose(result.params[1:], (rates + 2 * np.sqrt(rates))[1:], rtol=1e-3)


def test_exports_for_cuda_with_derivatives():
    function = jax.jit(jax.value_and_grad(lambda rate: service_rate(rate).params))
    assert jax.export.export(function, platforms=["cuda"])(1.0).platforms == ("cuda",)


def square(p):
    return p["x"] ** 2


@pytest.mark.parametrize("under_jit", [False, True])
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"bounds": ({"x": 2.0}, {"x": 1.0})}, r"params\['x'\] has lower 2.0 and upper 1.0"),
        ({"bounds": (np.nan, None)}, "lower nan"),
        ({"bounds": ({"y": 0.0}, None)}, "lower bound must .* match params"),
        ({"bounds": (None, {"x": np.ones(3)})}, "upper bound must .* match params"),
        ({"bounds": {"x": (0, 1)}}, "must be a pair"),
        ({"objective": lambda p: jnp.ones(2) * p["x"]}, r"one real number; got f64\[2\]"),
        ({"objective": lambda p: (p["x"], 1)}, "one real number"),
        ({"params": {}}, "at least one number"),
        ({"params": {"x": 1j}}, "only real"),
        ({"params": {"x": np.inf}}, "finite"),
        ({"constraints": [0.0]}, "sequence of functions"),
        ({"constraints": lambda p: p["x"] <= 1}, "write a - b"),
        ({"optimizer": optax.adam}, "Optax optimizer"),
        ({"max_steps": -1}, "max_steps"),
        ({"tolerance": 0.0}, "tolerance"),
    ],
)
def test_bad_input(arguments, message, under_jit):
    def call():
        return tune(**({"objective": square, "params": {"x": 1.0}} | arguments))

    with pytest.raises(ValueError, match=message):
        jax.jit(call)() if under_jit else call()
