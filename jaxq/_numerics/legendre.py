"""Legendre polynomials on (0, 1), and the tables that multiply, convolve and coarsen their series."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import legendre

from jaxq._numerics.quadrature import gauss_legendre


def basis(t: Float[Array, "*shape"], count: int) -> Float[Array, "*shape count"]:
    """The first `count` polynomials at t."""
    x = 2 * t - 1
    values = [jnp.ones_like(x), x]
    for k in range(1, count - 1):
        values.append((2 * k + 1) / (k + 1) * x * values[k] - k / (k + 1) * values[k - 1])
    return jnp.stack(values, axis=-1)


class Tables(NamedTuple):
    """Maps on coefficients. Indices k and l run over `count` terms, and r and q over twice as many."""

    product: np.ndarray
    """[k, l, r]: term k of the product of terms l and r."""
    near: np.ndarray
    """[k, l, r]: term k of `∫ P_l(u)·P_r(t - u) du` over u < t."""
    far: np.ndarray
    """[k, l, r]: term k of `∫ P_l(u)·P_r(1 + t - u) du` over u > t."""
    merge: np.ndarray
    """[half, r, q]: term q, on a cell twice as wide, of term r on one half of it."""
    slope: np.ndarray
    """[k, l]: term l of the derivative of term k."""


def tables(count: int) -> Tables:
    t, w = gauss_legendre(2 * count + 2)
    short = lambda x: legendre.legvander(2 * x - 1, count - 1)
    long = lambda x: legendre.legvander(2 * x - 1, 2 * count - 1)
    project = long(t) * w[:, None] * (2 * np.arange(2 * count) + 1)
    before, after = np.outer(t, t), t[:, None] + np.outer(1 - t, t)

    def convolved(u: np.ndarray, lag: np.ndarray, width: np.ndarray) -> np.ndarray:
        return np.einsum(
            "ik,i,j,ijl,ijr->klr", project[:, :count], width, w, short(u), long(lag), optimize=True
        )

    return Tables(
        np.einsum("ik,il,ir->klr", project[:, :count], short(t), long(t)),
        convolved(before, t[:, None] - before, t),
        convolved(after, 1 + t[:, None] - after, 1 - t),
        np.stack(
            [(long(t).T * w / 2) @ long((t + half) / 2) * (2 * np.arange(2 * count) + 1) for half in (0, 1)]
        ),
        np.pad(2 * legendre.legder(np.eye(count)).T, ((0, 0), (0, 1))),
    )
