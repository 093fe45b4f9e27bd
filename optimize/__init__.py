"""Choose a queue's parameters by gradient."""

from jaxq.optimize._age_costs import ExcessCost, StepCost
from jaxq.optimize._exclusion import Exclusion, optimal_exclusion
from jaxq.optimize._result import History, Status, TuneResult
from jaxq.optimize._tune import tune

__all__ = [
    "ExcessCost",
    "Exclusion",
    "History",
    "Status",
    "StepCost",
    "TuneResult",
    "optimal_exclusion",
    "tune",
]
