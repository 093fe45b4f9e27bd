"""How far Liu's approximations are from `Exact()`, and what each method costs."""

import itertools
import timeit

import jax
import numpy as np

import jaxq

jax.config.update("jax_enable_x64", True)

SERVICES = [
    jaxq.Coxian([2, 2], [1]),
    jaxq.Coxian([2, 2 / 3], [1 / 3]),
    jaxq.Coxian([2, 0.4], [0.2]),
    jaxq.Coxian([2, 0.2], [0.1]),
]
SERVERS, LOADS, THRESHOLDS = (3, 10, 100), (0.8, 0.9, 1.0, 1.1), (0.3, 1.0)
MEASURES = ("rejection_probability", "mean_wait_served", "wait_probability")


def measures(method: object) -> np.ndarray:
    rows = []
    for service, servers, load, threshold in itertools.product(SERVICES, SERVERS, LOADS, THRESHOLDS):
        queue = jaxq.Queue(arrival_rate=load * servers, service=service, servers=servers, threshold=threshold)
        result = jaxq.steady_state(queue, method)
        rows.append([getattr(result, name) for name in MEASURES])
    return np.array(rows)


def print_errors() -> None:
    exact = measures(jaxq.Exact())
    print("| Method | Measure | Median | 90th percentile | Worst |\n|---|---|---|---|---|")
    for method in (jaxq.ApproximationI(), jaxq.ApproximationII()):
        errors = np.abs(measures(method) / exact - 1)
        for name, column in zip(MEASURES, errors.T, strict=True):
            cells = " | ".join(f"{error:.1%}" for error in np.quantile(column, [0.5, 0.9, 1]))
            print(f"| `{method}` | `{name}` | {cells} |")


def print_costs() -> None:
    two_phases = {"service": SERVICES[-1], "threshold": 0.3}
    cases = {
        "2 phases, `ApproximationI()`": (100, two_phases, jaxq.ApproximationI()),
        "2 phases, `ApproximationII()`": (100, two_phases, None),
        "2 phases, 10 servers, `Exact()`": (10, two_phases, jaxq.Exact()),
        "2 phases, 100 servers, `Exact()`": (100, two_phases, jaxq.Exact()),
        "2 phases, 300 servers, `Exact()`": (300, two_phases, jaxq.Exact()),
        "Erlang A": (100, {"service": jaxq.Exponential(1), "patience": jaxq.Exponential(1)}, None),
        "log-normal service": (100, {"service": jaxq.LogNormal(-0.5, 1), "threshold": 0.3}, None),
    }
    print("\n| Queue and method | First call | Later calls |\n|---|---|---|")
    for name, (servers, fields, method) in cases.items():
        queue = jaxq.Queue(arrival_rate=0.95 * servers, servers=servers, **fields)
        jax.clear_caches()
        call = lambda queue=queue, method=method: jaxq.steady_state(queue, method).mean_wait.item()
        first, *later = timeit.repeat(call, number=1, repeat=4)
        print(f"| {name} | {first:.1f} s | {1e3 * min(later):,.2f} ms |")


if __name__ == "__main__":
    print_errors()
    print_costs()
