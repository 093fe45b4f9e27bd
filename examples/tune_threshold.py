"""Tune a call centre's servers and threshold together, and draw the path over the cost surface.

Run as `python examples/tune_threshold.py [FILE]`. The figures are made up; times are in minutes.
"""

import sys

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt

import jaxq
from jaxq import optimize

jax.config.update("jax_enable_x64", True)

ARRIVAL_RATE = 2.0
SERVICE = jaxq.HyperExponential([0.8, 0.2], [1 / 2, 1 / 7])
SERVER_COST, WAIT_COST, REJECTION_COST = 0.5, 1.0, 5.0  # per server-minute, minute waited and lost call
MAX_REJECTION = 0.02


def measures(plan):
    return jaxq.steady_state(jaxq.Queue(arrival_rate=ARRIVAL_RATE, service=SERVICE, **plan))


def hourly_cost(plan):
    r = measures(plan)
    per_call = WAIT_COST * r.mean_wait + REJECTION_COST * r.rejection_probability
    return 60 * (SERVER_COST * plan["servers"] + ARRIVAL_RATE * per_call)


@jax.jit
def best_plan(max_rejection):
    return optimize.tune(
        hourly_cost,
        {"servers": 11.0, "threshold": 7.0},
        bounds=({"servers": 1.0, "threshold": 0.0}, None),
        constraints=lambda plan: measures(plan).rejection_probability - max_rejection,
    )


@jax.jit
@jnp.vectorize
def surface(servers, threshold):
    plan = {"servers": servers, "threshold": threshold}
    return hourly_cost(plan), measures(plan).rejection_probability


def main(filename="tune_threshold.png"):
    servers, thresholds = jnp.meshgrid(jnp.linspace(5, 12, 80), jnp.linspace(0, 8, 80))
    costs, rejections = surface(servers, thresholds)
    figure, axes = plt.subplots(figsize=(7, 4.5), layout="constrained")
    shading = axes.contourf(servers, thresholds, costs, levels=jnp.linspace(270, 400, 27), extend="max")
    figure.colorbar(shading, label="cost per hour")
    limit = axes.contour(servers, thresholds, rejections, [MAX_REJECTION], colors="white", linestyles="--")
    axes.clabel(limit, fmt=lambda level: f"{level:.0%} lost")

    cases = {
        "any losses": (jnp.inf, "tab:orange"),
        f"at most {MAX_REJECTION:.0%} lost": (MAX_REJECTION, "pink"),
    }
    for label, (max_rejection, colour) in cases.items():
        result = best_plan(max_rejection)
        plan, path = result.params, result.history.params
        print(
            f"{label}: {plan['servers']:.2f} servers, threshold {plan['threshold']:.2f} min, "
            f"{result.value:.2f} an hour ({result.message}, {result.steps} steps)"
        )
        axes.plot(path["servers"], path["threshold"], ".-", color=colour, label=label)
        axes.plot(plan["servers"], plan["threshold"], "*", color=colour, markersize=16, markeredgecolor="k")

    axes.set(xlabel="servers", ylabel="threshold (minutes)", title="Paths to the cheapest plan")
    axes.legend(loc="lower right")
    figure.savefig(filename, dpi=120)


if __name__ == "__main__":
    main(*sys.argv[1:])
