"""Distributions of times."""

from jaxq._distributions.base import Distribution
from jaxq._distributions.phase_type import Coxian, Erlang, Exponential, HyperExponential, PhaseType

__all__ = ["Coxian", "Distribution", "Erlang", "Exponential", "HyperExponential", "PhaseType"]
