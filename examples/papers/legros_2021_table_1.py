"""Table 1 of Legros (2021), with its exact limit: service rate 1, mean gap 1, cost = age, penalty 10."""

import time

import jax

import jaxq

jax.config.update("jax_enable_x64", True)

GAPS = {
    "deterministic": jaxq.Deterministic(1),
    "exponential": jaxq.Exponential(1),
    "hyper-exponential": jaxq.HyperExponential([0.5, 0.5], [5, 5 / 9]),
}


def row(rate):
    cells = []
    for gap in GAPS.values():
        queue = jaxq.Queue(interarrival=gap, service=jaxq.Exponential(1))
        best = jaxq.optimize.optimal_exclusion(queue, penalty=10, method=rate and jaxq.AgeChain(rate))
        cells.append(f"{round(rate * best.deadline) if rate else '':>8}{best.deadline:8.3f}{best.cost:8.4f}")
    return f"{rate or 'exact':>6}" + "".join(cells)


print(" " * 6 + "".join(f"{name:>24}" for name in GAPS))
print(f"{'γ':>6}" + f"{'n*':>8}{'t*':>8}{'g*':>8}" * 3)
start = time.perf_counter()
for rate in (5, 10, 20, 30, 40, 50, 60, 70, 80):
    print(row(rate))
seconds = time.perf_counter() - start
print(row(None))
print(f"Rows 5 to 80 took {seconds:.0f} s.")
