"""Figures 3.4 to 3.18 of Liu (2007): the busy period from initial work x, with threshold 2."""

import jax
import numpy as np
from figures import SERVICES, draw

import jaxq

LOADS, WORK, TIMES = (0.8, 1.0, 1.2), np.linspace(0, 4, 41), 12 * np.linspace(0, 1, 41) ** 2


def period(name, load, work, threshold=2.0):
    return jaxq.busy_period(jaxq.Queue(arrival_rate=load, service=SERVICES[name], threshold=threshold), work)


def means(name, load, threshold=2.0):
    return WORK, jax.vmap(lambda work: period(name, load, work, threshold).mean())(WORK)


def law(method, name, load, work):
    return work + TIMES, getattr(period(name, load, work), method)(work + TIMES)


def law_panels(method, first):
    panels = [
        (f"ρ = {load}", {f"{name}, x = {x}": law(method, name, load, x) for x in (1, 2) for name in SERVICES})
        for load in LOADS
    ]
    panels.append(("Erlang, x = 1", {f"ρ = {load}": law(method, "Erlang", load, 1) for load in LOADS}))
    panels.append(("Erlang, ρ = 0.8", {f"x = {x}": law(method, "Erlang", 0.8, x) for x in (1, 2, 3)}))
    return [(f"3.{first + i}: {title}", "t", method, curves) for i, (title, curves) in enumerate(panels)]


panels = [
    (f"3.{4 + i}: ρ = {load}", "x", "mean", {name: means(name, load) for name in SERVICES})
    for i, load in enumerate(LOADS)
]
panels.append(
    ("3.7: exponential", "x", "mean", {f"ρ = {load}": means("exponential", load) for load in LOADS})
)
panels += law_panels("cdf", 8) + law_panels("pdf", 13)
panels.append(
    ("3.18: exponential, ρ = 0.8", "x", "mean", {f"b = {b}": means("exponential", 0.8, b) for b in (2, 3)})
)
draw("liu_chapter_3", panels)
