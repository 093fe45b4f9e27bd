"""Batches of tiny matrices, laid out for vector units.

`vmap` puts the batch first, which leaves XLA looping over 2-by-2 blocks. With the batch last, each
matrix entry is one contiguous vector and a product is a few elementwise operations.
"""

import functools
import operator
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

# Larger matrices are faster through matmul than entry by entry.
MOST_UNROLLED = 8


def batch_last(fn: Callable[..., PyTree]) -> Callable[..., Any]:
    """Make `vmap` call `fn` once, with the batch as a trailing axis of every argument and result.

    The result has forward-mode derivatives only.
    """
    batched = jax.custom_batching.custom_vmap(fn)

    @batched.def_vmap
    def _(size: int, mapped: list, *args: PyTree) -> tuple[PyTree, PyTree]:
        def to_last(leaf: Array, is_mapped: bool) -> Array:
            if is_mapped:
                return jnp.moveaxis(leaf, 0, -1)
            return jnp.broadcast_to(leaf[..., None], (*leaf.shape, size))

        out = batched(*jax.tree.map(to_last, list(args), mapped))
        return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), out), jax.tree.map(lambda _: True, out)

    # custom_vmap's own derivative loses the layout when a value is batched and its tangent is not.
    wrapped = jax.custom_jvp(batched)
    wrapped.defjvp(lambda args, dots: batch_last(lambda a, d: jax.jvp(fn, a, d))(args, dots))
    return wrapped


def total(terms: Iterable[Array]) -> Array:
    """A sum over the leading axis as plain additions, which fuse where a reduction would not."""
    return functools.reduce(operator.add, terms)


def dot(left: Array, right: Array) -> Array:
    """Sum of `left * right` over the leading axis."""
    return total(left * right) if len(left) <= MOST_UNROLLED else jnp.sum(left * right, axis=0)


def matvec(matrix: Array, vector: Array) -> Array:
    """`matrix @ vector` over the leading axes. Large matrices take no batch axes."""
    if len(vector) > MOST_UNROLLED:
        return jnp.matmul(matrix, vector, precision="highest")
    return total(matrix[:, k] * vector[k] for k in range(len(vector)))


def matmul(left: Array, right: Array) -> Array:
    """`left @ right` over the leading axes. Large matrices take no batch axes."""
    if len(right) > MOST_UNROLLED:
        return jnp.matmul(left, right, precision="highest")
    return total(left[:, k, None] * right[k] for k in range(len(right)))


def vecmat(vector: Array, matrix: Array) -> Array:
    """`vector @ matrix` over the leading axes."""
    if len(vector) > MOST_UNROLLED:
        return jnp.matmul(vector, matrix, precision="highest")
    return total(vector[k] * matrix[k] for k in range(len(vector)))
