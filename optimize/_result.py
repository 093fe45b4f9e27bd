"""What `tune` returns."""

import enum

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree


class Status(enum.IntEnum):
    """Why `tune` stopped. Compare with `TuneResult.status`, which may be batched or traced."""

    CONVERGED = 0
    OUT_OF_STEPS = 1
    STALLED = 2
    FLAT = 3
    INFEASIBLE = 4
    NOT_FINITE = 5


_MESSAGES = {
    Status.CONVERGED: "converged",
    Status.OUT_OF_STEPS: "out of steps: raise max_steps, or start closer",
    Status.STALLED: "stalled short of an optimum: the objective may have a kink, a jump or noise here",
    Status.FLAT: "flat: some parameter has no effect here, so its best value is infinite or undetermined",
    Status.INFEASIBLE: "infeasible: found no point within the bounds that meets the constraints",
    Status.NOT_FINITE: "NaN or inf at the start, in the objective, a constraint or one of their gradients",
}


class History(eqx.Module):
    """The path taken: entry 0 is the start, and entries from `steps` on repeat the end.

    Attributes:
        params: like the parameters, each leaf with a leading axis of length `max_steps + 1`.
        value: the objective at each of those points.
    """

    params: PyTree
    value: Float[Array, " entries"]


class TuneResult(eqx.Module):
    """The point where `tune` stopped, and why.

    Attributes:
        params: the optimum if `converged`, otherwise the last point reached.
        value: the objective at `params`.
        status: a `Status` code; `message` puts it in words.
        steps: the number of steps taken.
        history: the path from the start. It carries no derivatives.
    """

    params: PyTree
    value: Float[Array, ""]
    status: Int[Array, ""]
    steps: Int[Array, ""]
    history: History

    @property
    def converged(self) -> Bool[Array, ""]:
        """Whether the optimality (Karush-Kuhn-Tucker) conditions hold at `params`."""
        return self.status == Status.CONVERGED.value

    @property
    def message(self) -> str:
        """The status in words; for a batch, a count of each status. Not available while tracing."""
        if np.ndim(self.status) == 0:
            return _MESSAGES[Status(int(self.status))]
        codes, counts = np.unique(np.asarray(self.status), return_counts=True)
        return "; ".join(f"{n} {_MESSAGES[Status(code)]}" for code, n in zip(codes, counts, strict=True))

    def __repr__(self) -> str:
        concrete = eqx.is_array(self.status) and not isinstance(self.status, jax.core.Tracer)
        if not concrete or self.status.dtype.kind != "i":
            return eqx.tree_pformat(self)
        params = jax.tree.map(lambda x: x.item() if eqx.is_array(x) and x.ndim == 0 else x, self.params)
        return f"TuneResult(params={params}, value={self.value}, steps={self.steps}, status={self.message!r})"
