"""The error of each inversion method on standard pairs, and the speed beside mpmath."""

import timeit

import jax
import jax.numpy as jnp
import mpmath
import numpy as np

import jaxq

jax.config.update("jax_enable_x64", True)

TIMES = np.linspace(0.105, 10.005, 100)
METHODS = [jaxq.Euler(), jaxq.Talbot(), jaxq.DeHoog(), jaxq.Stehfest()]
late = np.where(TIMES > 2, np.exp(2 - TIMES), 0)
PAIRS = {
    "smooth: t·exp(-t)": (lambda s: 1 / (s + 1) ** 2, 0, TIMES * np.exp(-TIMES)),
    "singular: 1/√(πt)": (lambda s: s**-0.5, 0, (np.pi * TIMES) ** -0.5),
    "oscillating: sin 3t": (lambda s: 3 / (s * s + 9), 0, np.sin(3 * TIMES)),
    "a jump at t = 2": (lambda s: (1 - jnp.exp(-2 * s)) / s, 0, TIMES < 2),
    "a delay of 2, left inside": (lambda s: jnp.exp(-2 * s) / (s + 1), 0, late),
    "the same with `delay=2`": (lambda s: 1 / (s + 1), 2, late),
}


def print_errors() -> None:
    print(
        "| Function | "
        + " | ".join(f"`{type(method).__name__}`" for method in METHODS)
        + " |\n|---|---|---|---|---|"
    )
    for name, (transform, delay, known) in PAIRS.items():
        errors = [
            np.abs(jaxq.invert_laplace(transform, TIMES, method, delay=delay) - known) for method in METHODS
        ]
        print(
            f"| {name} | " + " | ".join(f"{np.median(each):.0e}, {each.max():.0e}" for each in errors) + " |"
        )


def print_speed() -> None:
    transform, _, known = PAIRS["smooth: t·exp(-t)"]
    theirs = lambda: np.array([float(mpmath.invertlaplace(transform, t, method="talbot")) for t in TIMES])
    assert np.abs(theirs() - known).max() < 1e-9
    slow = min(timeit.repeat(theirs, number=1, repeat=3))
    for method in METHODS[:2]:
        ours = jax.jit(lambda t, method=method: jaxq.invert_laplace(transform, t, method))
        assert np.abs(ours(TIMES) - known).max() < 1e-9
        fast = (
            min(timeit.repeat(lambda ours=ours: ours(TIMES).block_until_ready(), number=20, repeat=20)) / 20
        )
        print(
            f"{type(method).__name__}: {1e6 * fast:.0f} µs; mpmath {1e3 * slow:.0f} ms; "
            f"{slow / fast:,.0f} times faster"
        )


if __name__ == "__main__":
    print_errors()
    print_speed()
