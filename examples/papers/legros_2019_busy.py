"""Figure 3 of Legros (2019): the busy period of M/M/1 against the threshold, at service rate 1."""

import numpy as np
from figures import draw

import jaxq

RATES, THRESHOLDS = [0.5, 0.8, 1.0, 1.2, 1.5], np.linspace(0, 10, 51)


def summary(rate, threshold):
    period = jaxq.busy_period(jaxq.Queue(arrival_rate=rate, service=jaxq.Exponential(1), threshold=threshold))
    return period.mean(), period.std() / period.mean()


means, variation = jaxq.sweep(summary, rate=RATES, threshold=THRESHOLDS)
curves = lambda table: {f"λ = {rate}": (THRESHOLDS, row) for rate, row in zip(RATES, table, strict=True)}
shown = np.where(means < 30, means, np.nan)
panels = [
    ("3a", "threshold", "mean", curves(shown)),
    ("3b", "threshold", "coefficient of variation", curves(variation)),
]
draw("legros_2019_figure_3", panels, columns=2)
