"""The time for 1,000 points of M/M/1 with a threshold."""

import timeit

import jax
import numpy as np

import jaxq

jax.config.update("jax_enable_x64", True)

if __name__ == "__main__":
    queue, times = (
        jaxq.Queue(arrival_rate=1.2, service=jaxq.Exponential(1), threshold=1),
        np.linspace(0, 10, 1000),
    )
    for index in ("arrival", "exit"):
        call = lambda index=index: jax.block_until_ready(jaxq.transient(queue, times, indexed_by=index))
        first, *later = timeit.repeat(call, number=1, repeat=20)
        print(f"by {index}: first call {first:.1f} s, later calls {1e3 * min(later):.1f} ms")
