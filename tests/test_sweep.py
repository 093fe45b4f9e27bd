import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxq


def test_outputs_have_one_axis_per_keyword_across_many_blocks():
    a, b, c = np.arange(101.0), np.arange(7), np.arange(233.0)
    out = jaxq.sweep(
        lambda a, b, c: {"code": a * 1e6 + b * 1e3 + c, "pair": (jnp.stack([a, c]), b > 2)}, a=a, b=b, c=c
    )
    grid = np.meshgrid(a, b, c, indexing="ij")
    assert_array_equal(out["code"], grid[0] * 1e6 + grid[1] * 1e3 + grid[2])
    assert_array_equal(out["pair"][0], np.stack([grid[0], grid[2]], -1))
    assert_array_equal(out["pair"][1], grid[1] > 2)


def test_a_second_call_does_not_trace_again():
    traces = []

    def fn(x, y):
        traces.append(x)
        return x * y

    jaxq.sweep(fn, x=[1.0, 2.0], y=[3.0, 4.0, 5.0])
    count = len(traces)
    assert_array_equal(jaxq.sweep(fn, x=[2.0, 3.0], y=[1.0, 2.0, 3.0]), [[2, 4, 6], [3, 6, 9]])
    assert len(traces) == count


def test_under_grad_and_jit():
    x = np.linspace(0, 1, 1500)
    closed_over = lambda k: jaxq.sweep(lambda x: jnp.sin(k * x), x=x).sum()
    assert_allclose(jax.grad(closed_over)(2.0), np.sum(x * np.cos(2 * x)))
    assert_allclose(
        jax.jit(jax.grad(lambda x: jaxq.sweep(lambda x, k: k * x**2, x=x, k=[1, 2]).sum()))(x), 6 * x
    )


def test_models_as_an_axis_and_a_bad_point_alone_is_nan():
    def lost(service, arrival_rate):
        return jaxq.steady_state(
            jaxq.Queue(arrival_rate=arrival_rate, service=service, threshold=0)
        ).wait_probability

    out = jaxq.sweep(lost, service=[jaxq.Exponential(1), jaxq.Exponential(3)], arrival_rate=[1.0, -1.0])
    assert_allclose(out, [[1 / 2, np.nan], [1 / 4, np.nan]])


def test_an_empty_axis_gives_an_empty_grid():
    assert jaxq.sweep(lambda x, y: x + y, x=[], y=[1.0, 2.0]).shape == (0, 2)


@pytest.mark.parametrize(
    ("axes", "message"),
    [
        ({}, "at least one axis"),
        ({"x": 1.0}, "'x' must be a sequence"),
        ({"x": ["fast"]}, "'x' must hold numbers"),
    ],
)
def test_bad_axes_are_named(axes, message):
    with pytest.raises(ValueError, match=message):
        jaxq.sweep(lambda x: x, **axes)


def test_reductions_and_progress():
    x, y, seen = np.linspace(-1, 1, 301), np.arange(400.0), []
    fn = lambda x, y: jnp.where(y == 7, jnp.nan, (x - 0.5) ** 2 + (y - 123) ** 2)
    best = jaxq.sweep(fn, jaxq.SweepOptions(reduce="min", progress=lambda *both: seen.append(both)), x=x, y=y)
    assert (best.index, best.skipped, best.point["y"], best.value) == ((225, 123), 301, 123, pytest.approx(0))
    assert len(seen) > 1 and seen == sorted(seen) and seen[-1] == (120_400, 120_400)
    assert jaxq.sweep(fn, jaxq.SweepOptions(reduce="max"), x=x, y=y).index == (0, 399)
    means = jaxq.sweep(lambda x, y: (x * x, y > 99), jaxq.SweepOptions(reduce="mean"), x=x, y=y)
    assert_allclose(means, [np.mean(x * x), 0.75])
    with pytest.raises(ValueError, match="returns one number"):
        jaxq.sweep(lambda x: (x, x), jaxq.SweepOptions(reduce="min"), x=x)


def test_the_callers_precision_reaches_every_thread():
    with jax.enable_x64(False):
        assert jaxq.sweep(lambda x: x / 3, x=np.arange(5000.0)).dtype == np.float32
