import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxq

METHODS = [
    (jaxq.Euler(), 1e-9, 3e-4),
    (jaxq.Talbot(), 1e-12, 1e-5),
    (jaxq.DeHoog(), 1e-9, 1e-3),
    (jaxq.Stehfest(), 1e-4, 3e-2),
]
T = np.array([[0, 1e-6, 0.3], [1, 4, 50]])


def pair(s, a):
    return jnp.stack([1 / (s + a) ** 2, 1 / s - 1 / (s + a), 1 / (s + a), 0 * s])


@pytest.mark.parametrize(("method", "double", "single"), METHODS)
def test_values_and_gradients_for_any_shape(method, double, single):
    invert = lambda a, shift: jaxq.invert_laplace(lambda s: pair(s, a), T + shift, method)
    decay = np.exp(-T)
    expected = np.stack([T * decay, 1 - decay, decay, 0 * T], axis=-1)
    value, (in_a, in_t) = jax.jit(lambda: (invert(1.0, 0.0), jax.jacrev(invert, (0, 1))(1.0, 0.0)))()
    assert_allclose(value, expected, atol=double, rtol=0)
    assert_allclose(in_a[..., 2], -T * decay, atol=1e3 * double if method == jaxq.DeHoog() else 2 * double)
    assert_allclose(in_t[1, :, 2], -decay[1], atol=1e3 * double if method == jaxq.DeHoog() else 2 * double)
    assert_allclose(in_t[0, 0], [1, 1, -1, 0], atol=1e-4)
    with jax.enable_x64(False):
        assert_allclose(jax.jit(lambda: invert(1.0, 0.0))(), expected, atol=single, rtol=0)


def test_the_transform_is_called_once():
    calls = []
    jaxq.invert_laplace(lambda s: calls.append(s) or 1 / s, T, return_error=True)
    assert len(calls) == 1


def test_a_delay_is_exact_on_both_sides():
    found = jaxq.invert_laplace(lambda s: 1 / (s + 1), [0, 1.999, 2, 2.001], delay=2)
    assert_allclose(found, [0, 0, 1, np.exp(-0.001)], atol=1e-9)


def test_an_unbounded_start_is_infinite():
    assert_allclose(jaxq.invert_laplace(lambda s: s**-0.5, [0, 1]), [np.inf, np.pi**-0.5])


@pytest.mark.parametrize("method", [each[0] for each in METHODS])
def test_the_error_estimate_tells_good_answers_from_bad(method):
    t = np.linspace(1.01, 1.3, 30)
    transform = lambda s: jnp.stack([1 / (s + 1), jnp.exp(-s) / s])
    value, error = jax.jit(lambda: jaxq.invert_laplace(transform, t, method, return_error=True))()
    true = np.abs(value - np.stack([np.exp(-t), t**0], axis=1)).max(axis=0)
    assert (true / 10 < error.max(axis=0)).all() and error[:, 0].max() < error[:, 1].max() / 10


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jaxq.invert_laplace(lambda s: 1 / s, [1, -1]), "t must be finite and at least 0"),
        (lambda: jaxq.invert_laplace(lambda s: 1 / s, 1, delay=-1), "delay must be"),
        (lambda: jaxq.invert_laplace(lambda s: 1 / s, 1, "talbot"), "method must be"),
        (lambda: jaxq.Stehfest(15), "must be even"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
