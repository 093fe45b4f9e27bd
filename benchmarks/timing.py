"""What the benchmarks share."""

import timeit
from collections.abc import Callable

import jax

jax.config.update("jax_enable_x64", True)


def timed(run: Callable, repeat: int = 5) -> tuple[object, float, float]:
    """The answer, the best time of later calls, and what the first call took beyond that."""
    start = timeit.default_timer()
    answer = jax.block_until_ready(run())
    first = timeit.default_timer() - start
    best = min(timeit.repeat(lambda: jax.block_until_ready(run()), number=1, repeat=repeat), default=first)
    if repeat and best < 0.005:
        # The first few calls of something this quick still pay for waking the thread pool.
        best = min(timeit.repeat(lambda: jax.block_until_ready(run()), number=1, repeat=200))
    return answer, best, max(first - best, 0)


def duration(seconds: float) -> str:
    unit, scale = next((pair for pair in (("s", 1), ("ms", 1e-3)) if seconds >= pair[1]), ("µs", 1e-6))
    return f"{float(f'{seconds / scale:.3g}'):,g} {unit}"


def table(*headings: str) -> None:
    print(f"\n| {' | '.join(headings)} |\n|{'---|' * len(headings)}")


def row(*cells: str) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)
