"""Where to step next: Optax proposes, and the search decides how far to follow."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, PyTree

from jaxq.optimize._lagrangian import Lagrangian
from jaxq.optimize._problem import Point, Problem, Scalar, Vector

Mask = Bool[Array, " n"]


def _cast_like(new: PyTree, old: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.asarray(a, jnp.result_type(b)), new, old)


class ScaledLBFGS(eqx.Module):
    """Optax's L-BFGS on the free parameters, each rescaled to unit curvature."""

    def init(self, x: Vector) -> Any:
        memory = optax.scale_by_lbfgs().init(x)
        return memory._replace(weights_memory=memory.weights_memory.astype(x.dtype)), jnp.ones_like(x, bool)

    def propose(
        self, state: Any, point: Point, gradient: Vector, free: Mask, stiffness: Vector, fresh: Array
    ) -> tuple[Vector, Any]:
        memory, was_free = state
        root = jnp.sqrt(jnp.where(stiffness > 0, stiffness, 1))
        x, gradient = point.x * root, gradient / root
        # The memory holds for one set of free parameters, and only where the function curves upward.
        convex = (x - memory.params) @ (gradient - memory.updates) > 0
        fresh = fresh | ~convex | (free != was_free).any()
        memory = optax.tree.where(fresh, self.init(x)[0], memory)
        ascent, updated = optax.scale_by_lbfgs().update(gradient, memory, x)
        ascent = jnp.where(fresh | ~(ascent @ gradient > 0), gradient, ascent)
        return -ascent / root, (_cast_like(updated, memory), free)


class UserOptimizer(eqx.Module):
    """Any Optax optimizer. It sees the user's own pytree and units, so its settings mean what they say."""

    optimizer: optax.GradientTransformation
    problem: Problem

    def init(self, x: Vector) -> Any:
        return self.optimizer.init(self.problem.unravel(x))

    def propose(
        self, state: Any, point: Point, gradient: Vector, lagrangian: Lagrangian
    ) -> tuple[Vector, Any]:
        problem = self.problem

        def ravel(tree: PyTree) -> Vector:
            return jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(tree)]).astype(point.x.dtype)

        # Traced only by optimizers that have a line search of their own.
        def merit(params: PyTree) -> Scalar:
            x = problem.clip(ravel(params))
            return lagrangian.merit(problem.objective(x), problem.constraints(x))

        updates, updated = optax.with_extra_args_support(self.optimizer).update(
            problem.unravel(gradient),
            state,
            problem.unravel(point.x),
            value=lagrangian.merit(point.value, point.constraints),
            grad=problem.unravel(gradient),
            value_fn=merit,
        )
        return ravel(updates), _cast_like(updated, state)
