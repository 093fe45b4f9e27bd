import jax
import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxq
from tests.steady import liu_reference

SMALL = [(s, a) for s in (0, 0.3, 1, 2.5, 10, 47.5, 300) for a in (1e-3, 0.1, 1, 9.5, 50, 290, 1e4, 1e6)]
LARGE = [(s, s + z * s**0.5) for s in (10**4, 10**6) for z in (-20, -3, -1, 0, 1, 30)]
SERVERS, LOAD = np.array(SMALL + LARGE).T


@pytest.fixture(scope="module")
def blocked():
    with mp.workdps(30):
        return np.array([float(liu_reference.erlang_b(s, a)) for s, a in zip(SERVERS, LOAD, strict=True)])


def test_erlang_b_from_a_thousandth_to_a_million_erlangs(blocked):
    assert_allclose(jaxq.erlang_b(SERVERS, LOAD), blocked, rtol=2e-12, atol=1e-300)


def test_float32(blocked):
    with jax.enable_x64(False):
        assert_allclose(jaxq.erlang_b(SERVERS, LOAD), blocked, rtol=2e-4, atol=1e-36)


def test_erlang_c_matches_the_birth_death_chain():
    weights = np.cumprod([1, *(8 / np.minimum(np.arange(1, 400), 10))])
    assert_allclose(jaxq.erlang_c([10, 8, 7], 8.0), [weights[10:].sum() / weights.sum(), 1, 1], rtol=1e-12)


def test_derivatives_match_mpmath():
    point = np.array([10.5, 8.0])
    fn = lambda p: jaxq.erlang_b(p[0], p[1])
    exact = lambda order: float(mp.diff(liu_reference.erlang_b, tuple(point), order))
    gradient, hessian = jax.jit(lambda p: (jax.grad(fn)(p), jax.hessian(fn)(p)))(point)
    assert_allclose(gradient, [exact((1, 0)), exact((0, 1))], rtol=1e-10)
    assert_allclose(hessian.ravel(), [exact(order) for order in ((2, 0), (1, 1), (1, 1), (0, 2))], rtol=1e-9)


def test_no_load():
    values, slopes = jax.vmap(jax.value_and_grad(jaxq.erlang_b, 1), (0, None))(np.array([1.0, 2.0]), 0.0)
    assert values.tolist() == [0, 0]
    assert_allclose(slopes, [1, 0], atol=1e-10)


def test_bad_input_is_named():
    with pytest.raises(ValueError, match=r"load must be finite and at least 0, got -1"):
        jaxq.erlang_b(3, -1)
