"""What a fit by maximum likelihood returns."""

import dataclasses
import math

import numpy as np

from jaxq._distributions.base import Duration
from jaxq.fit._observations import Law, Observations


@dataclasses.dataclass(frozen=True, repr=False)
class Fit:
    """A fitted distribution and its quality.

    Attributes:
        distribution: in the samples' time unit.
        log_likelihood: a rounded time counts with the mean density over the times that round to it.
        bic: `parameters·log(n) - 2·log_likelihood`, where n counts the uncensored samples. Among fits
            to the same data, lower is better.
        ks_distance: the largest gap between the fitted and the observed distribution function.
        samples: the number of samples.
        note: what was fitted, and anything to beware of.
    """

    distribution: Duration
    log_likelihood: float
    bic: float
    ks_distance: float
    samples: int
    note: str

    def __repr__(self) -> str:
        values = describe(parameters(self.distribution))
        return (
            f"Fit({type(self.distribution).__name__}({values}), log_likelihood={self.log_likelihood:.1f}, "
            f"bic={self.bic:.1f}, ks_distance={self.ks_distance:.3g}, samples={self.samples})"
        )


def parameters(distribution: Duration) -> dict[str, float | list[float]]:
    """The arguments that build the distribution, as plain numbers."""
    fields = dataclasses.fields(distribution)
    return {field.name: np.asarray(getattr(distribution, field.name)).tolist() for field in fields}


def describe(values: dict[str, float | list[float]]) -> str:
    """`parameters` as they would be typed, to four digits."""

    def number(value: float | list[float]) -> str:
        return f"[{', '.join(map(number, value))}]" if isinstance(value, list) else f"{value:.4g}"

    return ", ".join(f"{name}={number(value)}" for name, value in values.items())


def assess(distribution: Duration, law: Law, free: int, data: Observations, note: str) -> Fit:
    """`law` is `distribution` in the unit of `data`, and has `free` parameters."""
    likelihood = data.log_likelihood(law)
    bic = free * math.log(data.ended.sum()) - 2 * likelihood
    return Fit(distribution, likelihood, bic, data.ks_distance(law), data.count, note)
