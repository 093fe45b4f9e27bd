"""The compiled unit of a sweep: a run of chunks on each device."""

import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.extend
import jax.numpy as jnp
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from jaxq._numerics.devices import AXIS

# Numbers in the widest array of a chunk. A CPU wants it in cache; an accelerator wants to be kept busy.
_CPU_NUMBERS, _ACCELERATOR_NUMBERS = 4096, 2**24
_FEWEST_CPU_POINTS, _MOST_CPU_POINTS = 64, 512


class Function(NamedTuple):
    """The part of the swept function that is not arrays, and the names of its arguments."""

    leaves: tuple
    structure: Any
    names: tuple[str, ...]


class Layout(NamedTuple):
    chunk: int
    """Points evaluated side by side."""
    chunks: int
    """Chunks in a block, on each device."""
    mesh: Mesh | None

    @property
    def points(self) -> int:
        return self.chunk * self.chunks * (1 if self.mesh is None else self.mesh.size)


@functools.partial(jax.jit, static_argnums=0)
def at_point(function: Function, arrays: PyTree, point: tuple) -> PyTree:
    fn = eqx.combine(arrays, jax.tree.unflatten(function.structure, function.leaves))
    return fn(**dict(zip(function.names, point, strict=True)))


def grid_shape(axes: tuple) -> tuple[int, ...]:
    return tuple(len(jax.tree.leaves(axis)[0]) for axis in axes)


def block(function: Function, layout: Layout, arrays: PyTree, axes: tuple, start: Array) -> PyTree:
    """The points from the grid index `start` on. Past its end, the grid wraps round."""

    def run(arrays: PyTree, axes: tuple, start: Array) -> PyTree:
        def at_offset(offset: Array) -> PyTree:
            point = []
            for axis, length, digit in reversed(list(zip(axes, grid_shape(axes), start, strict=True))):
                offset, index = jnp.divmod(offset + digit, jnp.uint32(length))
                point.append(
                    jax.tree.map(lambda leaf, i=index: leaf.at[i].get(mode="promise_in_bounds"), axis)
                )
            return at_point(function, arrays, tuple(reversed(point)))

        device = 0 if layout.mesh is None else jax.lax.axis_index(AXIS).astype(jnp.uint32)
        firsts = (device * layout.chunks + jnp.arange(layout.chunks, dtype=jnp.uint32)) * layout.chunk
        out = jax.lax.map(
            lambda first: jax.vmap(at_offset)(first + jnp.arange(layout.chunk, dtype=jnp.uint32)), firsts
        )
        return jax.tree.map(lambda leaf: leaf.reshape(layout.chunks * layout.chunk, *leaf.shape[2:]), out)

    if layout.mesh is None:
        return run(arrays, axes, start)
    spread = jax.shard_map(
        run, mesh=layout.mesh, in_specs=PartitionSpec(), out_specs=PartitionSpec(AXIS), check_vma=False
    )
    return spread(arrays, axes, start)


@functools.lru_cache(maxsize=64)
def compiled_block(
    function: Function, layout: Layout, types: tuple, structure: Any, x64: bool
) -> jax.stages.Compiled:
    """Compiled ahead of time, because the threads that call it do not share the caller's settings."""
    placed: dict[str, Any] = {}
    if layout.mesh is not None:
        everywhere = NamedSharding(layout.mesh, PartitionSpec())
        placed = {"in_shardings": everywhere}
        # Each host returns the whole grid, so it needs every other host's part.
        if layout.mesh.is_multi_process:
            placed["out_shardings"] = everywhere
    program = jax.jit(functools.partial(block, function, layout), **placed)
    return program.lower(*jax.tree.unflatten(structure, types)).compile()


@functools.lru_cache(maxsize=64)
def chunk_size(program: jax.extend.core.ClosedJaxpr, platform: str) -> int:
    widest = max(_widths(program.jaxpr), default=1)
    if platform != "cpu":
        return 2 ** int(math.log2(max(_ACCELERATOR_NUMBERS / max(widest, 16), 1)))
    # A few points still fill the vector lanes, unless one alone is already large.
    fewest = _FEWEST_CPU_POINTS if widest <= _CPU_NUMBERS / 4 else 16 if widest <= _CPU_NUMBERS else 1
    return min(max(2 ** int(math.log2(max(_CPU_NUMBERS / widest, 1))), fewest), _MOST_CPU_POINTS)


def _widths(program: jax.extend.core.Jaxpr) -> Iterator[int]:
    for equation in program.eqns:
        yield from (max(getattr(variable.aval, "size", 1), 1) for variable in equation.outvars)
        for inner in jax.extend.core.jaxprs_in_params(equation.params):
            yield from _widths(inner)
