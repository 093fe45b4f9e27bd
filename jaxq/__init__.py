"""Differentiable queueing theory in JAX."""

from jaxq import fit, optimize
from jaxq._busy.result import BusyPeriod
from jaxq._busy.solve import busy_period
from jaxq._distributions import (
    Coxian,
    Deterministic,
    Distribution,
    Empirical,
    Erlang,
    Exponential,
    Gamma,
    HyperExponential,
    LogNormal,
    PhaseType,
    Uniform,
    Weibull,
)
from jaxq._fluid.model import FluidQueue
from jaxq._fluid.passage import first_passage
from jaxq._methods import ApproximationI, ApproximationII, Exact
from jaxq._model import Queue
from jaxq._numerics.inversion import invert_laplace
from jaxq._numerics.inversion_methods import DeHoog, Euler, Stehfest, Talbot
from jaxq._simulation.result import Simulation
from jaxq._simulation.simulate import simulate
from jaxq._steady.erlang import erlang_b, erlang_c
from jaxq._steady.result import SteadyState
from jaxq._steady.solve import steady_state
from jaxq._sweep import sweep

__all__ = [
    "ApproximationI",
    "ApproximationII",
    "BusyPeriod",
    "Coxian",
    "DeHoog",
    "Deterministic",
    "Distribution",
    "Empirical",
    "Erlang",
    "Euler",
    "Exact",
    "Exponential",
    "FluidQueue",
    "Gamma",
    "HyperExponential",
    "LogNormal",
    "PhaseType",
    "Queue",
    "Simulation",
    "SteadyState",
    "Stehfest",
    "Talbot",
    "Uniform",
    "Weibull",
    "busy_period",
    "erlang_b",
    "erlang_c",
    "first_passage",
    "fit",
    "invert_laplace",
    "optimize",
    "simulate",
    "steady_state",
    "sweep",
]
