"""Evaluate a function over a Cartesian grid, in chunks that fit the cache."""

import collections
import functools
import math
import os
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxq._numerics.checks import is_traced

# The widest array of a chunk should stay within this many numbers.
_CHUNK_NUMBERS = 2048
_CHUNKS_PER_BLOCK = 64


def sweep(fn: Callable[..., PyTree], /, **axes: Any) -> PyTree:
    """Evaluate `fn(**point)` at every point of a Cartesian grid.

    The grid is never built, so memory is bounded by the output. The work is compiled once for each
    `fn` and grid shape, and spread over the cores. Under `jit`, `vmap` or `grad` it is one plain loop.

    Args:
        fn: a JAX function of one point. It may return any pytree of arrays.
        **axes: the values of each argument: a sequence, or an array or model batched along axis 0.

    Returns:
        The pytree that `fn` returns, with one leading axis per keyword, in order.

    Example:
        >>> table = jaxq.sweep(jaxq.erlang_c, servers=[9, 10, 11], load=[7.0, 8.0])
        >>> print(table.shape, f"{table[1, 1]:.5f}")
        (3, 2) 0.40918
    """
    if not axes:
        raise ValueError("sweep needs at least one axis, as in sweep(fn, threshold=[1.0, 2.0])")
    values = tuple(_as_axis(name, axis) for name, axis in axes.items())
    shape = _grid_shape(values)
    size = math.prod(shape)
    arrays, rest = eqx.partition(fn, eqx.is_array)
    function = _Function(*_hashable(rest), tuple(axes))
    first = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), values)
    point = _at_point.trace(function, arrays, first)
    if size == 0:
        return jax.tree.map(lambda leaf: jnp.zeros(shape + leaf.shape, leaf.dtype), point.out_info)

    chunk = min(size, _chunk_size(point.jaxpr))
    chunks = math.ceil(size / chunk)
    evaluate = lambda start, count: _block(
        function, count, chunk, arrays, values, np.unravel_index(start, shape)
    )
    count = min(_CHUNKS_PER_BLOCK, math.ceil(chunks / _cores()))
    head = None if is_traced((values, arrays)) else evaluate(0, count)
    if head is None or is_traced(head):
        return jax.tree.map(lambda leaf: leaf[:size].reshape(shape + leaf.shape[1:]), evaluate(0, chunks))

    out = jax.tree.map(lambda leaf: _aligned_empty((size, *leaf.shape[1:]), leaf.dtype), head)
    pending = collections.deque([(0, head)])
    starts = iter(range(count * chunk, size, count * chunk))
    while pending:
        for start in starts:
            pending.append((start, evaluate(start, count)))
            if len(pending) > 2 * _cores():
                break
        start, block = pending.popleft()
        for whole, part in zip(jax.tree.leaves(out), jax.tree.leaves(block), strict=True):
            whole[start : start + len(part)] = np.asarray(part)[: size - start]
    return jax.tree.map(
        lambda leaf: jax.device_put(leaf.reshape(shape + leaf.shape[1:]), may_alias=True), out
    )


_Function = collections.namedtuple("_Function", ["leaves", "structure", "names"])


def _hashable(tree: PyTree) -> tuple[tuple, Any]:
    leaves, structure = jax.tree.flatten(tree)
    return tuple(leaves), structure


@functools.partial(jax.jit, static_argnums=0)
def _at_point(function: _Function, arrays: PyTree, point: tuple) -> PyTree:
    fn = eqx.combine(arrays, function.structure.unflatten(function.leaves))
    return fn(**dict(zip(function.names, point, strict=True)))


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _block(
    function: _Function, count: int, chunk: int, arrays: PyTree, values: tuple, start: tuple
) -> PyTree:
    """`count` chunks from the grid index `start` on. Past its end, the grid wraps round."""

    def at_offset(offset: Array) -> PyTree:
        point = []
        for axis, length, digit in reversed(list(zip(values, _grid_shape(values), start, strict=True))):
            offset, index = jnp.divmod(offset + digit.astype(jnp.uint32), jnp.uint32(length))
            point.append(
                jax.tree.map(lambda leaf, index=index: leaf.at[index].get(mode="promise_in_bounds"), axis)
            )
        return _at_point(function, arrays, tuple(reversed(point)))

    lanes = jnp.arange(chunk, dtype=jnp.uint32)
    out = jax.lax.map(lambda i: jax.vmap(at_offset)(i * chunk + lanes), jnp.arange(count, dtype=jnp.uint32))
    return jax.tree.map(lambda leaf: leaf.reshape(count * chunk, *leaf.shape[2:]), out)


def _as_axis(name: str, axis: Any) -> PyTree:
    try:
        if isinstance(axis, list | tuple) and axis and isinstance(axis[0], eqx.Module):
            axis = jax.tree.map(lambda *leaves: jnp.stack(leaves), *axis)
        is_tree = isinstance(axis, eqx.Module | dict)
        axis = jax.tree.map(jnp.asarray, axis) if is_tree else jnp.asarray(axis)
    except (TypeError, ValueError) as error:
        raise ValueError(f"sweep axis {name!r} must hold numbers, or models of one kind: {error}") from None
    lengths = {leaf.shape[:1] for leaf in jax.tree.leaves(axis)}
    if len(lengths) != 1 or () in lengths:
        raise ValueError(
            f"sweep axis {name!r} must be a sequence of values; close over a fixed value instead"
        )
    return axis


def _grid_shape(values: tuple) -> tuple[int, ...]:
    return tuple(len(jax.tree.leaves(axis)[0]) for axis in values)


@functools.lru_cache(maxsize=64)
def _chunk_size(program: jax.extend.core.ClosedJaxpr) -> int:
    widest = max(_widths(program.jaxpr), default=1)
    return 2 ** max(2, int(math.log2(_CHUNK_NUMBERS / max(widest, 4))))


def _widths(program: jax.extend.core.Jaxpr) -> Iterator[int]:
    for equation in program.eqns:
        yield from (getattr(variable.aval, "size", 1) for variable in equation.outvars)
        for inner in jax.extend.core.jaxprs_in_params(equation.params):
            yield from _widths(inner)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _aligned_empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """JAX takes over an array on a 64-byte boundary without copying it."""
    raw = np.empty(math.prod(shape) * dtype.itemsize + 64, np.uint8)
    skip = -raw.ctypes.data % 64
    return raw[skip : skip + len(raw) - 64].view(dtype).reshape(shape)
