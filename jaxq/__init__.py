"""Differentiable queueing theory in JAX."""

from jaxq import fit, optimize
from jaxq._distributions import Coxian, Distribution, Erlang, Exponential, HyperExponential, PhaseType
from jaxq._methods import ApproximationI, ApproximationII
from jaxq._model import Queue
from jaxq._steady.erlang import erlang_b, erlang_c
from jaxq._steady.result import SteadyState
from jaxq._steady.solve import steady_state
from jaxq._sweep import sweep

__all__ = [
    "ApproximationI",
    "ApproximationII",
    "Coxian",
    "Distribution",
    "Erlang",
    "Exponential",
    "HyperExponential",
    "PhaseType",
    "Queue",
    "SteadyState",
    "erlang_b",
    "erlang_c",
    "fit",
    "optimize",
    "steady_state",
    "sweep",
]
