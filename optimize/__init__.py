"""Choose a queue's parameters by gradient."""

from jaxq.optimize._result import History, Status, TuneResult
from jaxq.optimize._tune import tune

__all__ = ["History", "Status", "TuneResult", "tune"]
