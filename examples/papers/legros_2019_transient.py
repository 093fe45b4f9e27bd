"""Figure 2 of Legros (2019): M/M/1 from empty, with service rate 1 and threshold 1, counted at exits."""

import numpy as np
from figures import draw

import jaxq

TIMES = np.linspace(0, 8, 161)
MEASURES = {
    "2a: empty probability": lambda result: result.empty_probability,
    "2b: rejections per arrival": lambda result: result.rejection_probability,
    "2c: mean wait": lambda result: result.mean_wait,
    "2d: P(wait > 0.5)": lambda result: result.wait_sf(0.5),
}

queues = {
    rate: jaxq.Queue(arrival_rate=rate, service=jaxq.Exponential(1), threshold=1) for rate in (0.5, 1, 1.5, 2)
}
results = {f"λ = {rate}": jaxq.transient(queue, TIMES, indexed_by="exit") for rate, queue in queues.items()}
panels = [
    (title, "t", "", {label: (TIMES, read(result)) for label, result in results.items()})
    for title, read in MEASURES.items()
]
draw("legros_2019_figure_2", panels, columns=2)
