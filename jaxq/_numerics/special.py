"""Elementary functions in the forms that keep small values and gradients intact."""

import functools
import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float


def epsilon() -> float:
    """The rounding unit of the float type in use."""
    return float(jnp.finfo(jnp.result_type(float)).eps)


def tiny() -> float:
    """The smallest normal number of the float type in use."""
    return float(jnp.finfo(jnp.result_type(float)).tiny)


def by_precision(single: float, double: float) -> float:
    """Choose a setting to suit the float type in use."""
    return double if jnp.result_type(float) == jnp.float64 else single


def polynomial(coefficients: list[float], x: Array) -> Array:
    """Horner's rule, with the constant term first."""
    return functools.reduce(lambda value, c: value * x + c, reversed(coefficients), jnp.zeros_like(x))


def exp_remainder(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """`exp(x) - 1 - x`, to relative accuracy near 0."""
    near = jnp.abs(x) < 0.125
    series = x * x * polynomial([1 / math.factorial(j) for j in range(2, 12)], jnp.where(near, x, 0))
    return jnp.where(near, series, jnp.exp(x) - 1 - x)


def safe_log(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """`log(x)`, but -inf with derivative 0 where x has underflowed."""
    gone = x <= tiny()
    return jnp.where(gone, -jnp.inf, jnp.log(jnp.where(gone, 1, x)))


def ratio(top: ArrayLike, bottom: ArrayLike, otherwise: ArrayLike = 0.0) -> Array:
    """`top / bottom`, and `otherwise` where `bottom` is 0, with no NaN in the gradient."""
    empty = jnp.asarray(bottom) == 0
    return jnp.where(empty, otherwise, top / jnp.where(empty, 1, bottom))


def exprel(x: Array) -> Array:
    """`(exp(x) - 1) / x`, for real or complex x."""
    near = jnp.abs(x) < 0.5
    series = polynomial([1 / math.factorial(j) for j in range(1, 17)], jnp.where(near, x, 0))
    return jnp.where(near, series, (jnp.exp(x) - 1) / jnp.where(near, 1, x))


def complex_log1p(x: Array) -> Array:
    """`log(1 + x)`, to relative accuracy near 0 for complex x too."""
    if not jnp.iscomplexobj(x):
        return jnp.log1p(x)
    near = jnp.abs(x) < 0.5
    small = jnp.where(near, x, 0)
    size = jnp.log1p(small.real * (2 + small.real) + small.imag**2) / 2
    return jnp.where(near, jax.lax.complex(size, jnp.arctan2(small.imag, 1 + small.real)), jnp.log(1 + x))


def resolution() -> float:
    """Probabilities below this are right to absolute accuracy only, in solvers that use a grid."""
    return by_precision(1e-20, 1e-100)


def reaches_one(x: Array) -> Array:
    """Whether x is at least 1, but for the rounding of a product such as `(1 / 240) * 240`."""
    return x >= 1 - 8 * epsilon()
