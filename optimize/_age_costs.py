"""Costs per unit time, as functions of the age of the oldest customer."""

from collections.abc import Iterable

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxq._numerics.checks import NON_NEGATIVE, Checked, Rule, as_real


class TargetCost(Checked):
    """A cost that is smooth on each side of a target age."""

    target: Float[ArrayLike, ""]

    def __init__(self, target: ArrayLike):
        self.target = as_real(f"{type(self).__name__} target", target)

    def _rules(self) -> Iterable[tuple[str, Rule]]:
        return (("target", NON_NEGATIVE),)


class ExcessCost(TargetCost):
    """`max(age - target, 0)`, for `optimal_exclusion`."""

    def __call__(self, age: Array) -> Array:
        return jnp.where(age > self.target, age - self.target, 0)


class StepCost(TargetCost):
    """1 from the target age on, and 0 before: a percentile objective for `optimal_exclusion`."""

    def __call__(self, age: Array) -> Array:
        return jnp.where(age >= self.target * (1 - 4 * jnp.finfo(age.dtype).eps), 1.0, 0.0)
