"""The incomplete gamma function by quadrature: one cost at any size, and every derivative."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxq._numerics.quadrature import gauss_legendre
from jaxq._numerics.special import by_precision, exp_remainder, polynomial

_STIRLING = [1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156]
_RAISED = 5


def log_poisson(k: Float[Array, "..."], mean: Float[Array, "..."]) -> Float[Array, "..."]:
    """`log(mean^k exp(-mean) / Γ(k + 1))` for a positive mean, with no cancellation at large k."""
    large = k >= 10
    big, small = jnp.where(large, k, 10), jnp.where(large, 1, k)
    near = jnp.abs(mean - big) < big / 2
    log_ratio = jnp.where(
        near, jnp.log1p(jnp.where(near, (mean - big) / big, 0)), jnp.log(mean) - jnp.log(big)
    )
    stirling = jnp.log(2 * math.pi * big) / 2 + polynomial(_STIRLING, big**-2) / big
    direct = small * jnp.log(mean) - mean - jax.lax.lgamma(small + 1.0)
    return jnp.where(large, -big * exp_remainder(log_ratio) - stirling, direct)


def negligible_beyond(slope: Array, curvature: Array) -> tuple[Array, Array]:
    """How far left and right `exp(-slope·|w| - curvature·(e^w - 1 - w))` stays above the rounding unit."""
    drop = by_precision(18, 34)
    depth = drop / curvature
    left = jnp.minimum(1 + depth, 0.6 * depth + jnp.sqrt(2 * depth))
    right = jnp.log1p(depth + jnp.sqrt(2 * depth))
    return jnp.minimum(left, drop / slope), jnp.minimum(right, drop / slope)


class GammaTails(NamedTuple):
    """The regularised incomplete gamma functions, each to relative accuracy."""

    lower: Array
    upper: Array
    next_lower: Array
    """`lower` at shape + 1."""
    step: Array
    """`lower - next_lower`."""


@jax.jit
def gamma_tails(shape: Float[Array, ""], x: Float[Array, ""]) -> GammaTails:
    """The smaller tail is one Gauss panel of `exp(a·w - x·expm1(w))`; the larger is its complement."""
    at_zero = x <= 0
    x = jnp.where(at_zero, 1, x)
    step = jnp.exp(log_poisson(shape, x))
    is_low = x < shape + 1
    # A small shape has a long lower tail. The recurrence in the shape shortens it.
    a = jnp.where(is_low, shape + _RAISED, shape)
    left, right = negligible_beyond(*jax.lax.stop_gradient((jnp.abs(a - x), x)))
    width = jnp.where(is_low, -left, right)
    nodes, weights = gauss_legendre(int(by_precision(12, 24)))
    area = jnp.abs(width) * jnp.sum(
        weights * jnp.exp((a - x) * nodes * width - x * exp_remainder(nodes * width))
    )
    series = a * area
    for j in range(_RAISED, 1, -1):
        series = 1 + series * jnp.where(is_low, x, 0) / (shape + j)
    next_lower = step * series * jnp.where(is_low, x, 0) / (shape + 1)
    upper = step * shape * area
    tails = GammaTails(
        jnp.where(is_low, next_lower + step, 1 - upper),
        jnp.where(is_low, 1 - next_lower - step, upper),
        jnp.where(is_low, next_lower, 1 - upper - step),
        step,
    )
    return GammaTails(*(jnp.where(at_zero, end, part) for end, part in zip((0, 1, 0, 0), tails, strict=True)))
