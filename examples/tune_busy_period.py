"""The longest threshold at which 95% of busy periods end within 10 mean service times."""

import jax

import jaxq

jax.config.update("jax_enable_x64", True)


def queue(threshold):
    return jaxq.Queue(arrival_rate=0.9, service=jaxq.Exponential(1), threshold=threshold)


best = jaxq.optimize.tune(
    lambda threshold: jaxq.steady_state(queue(threshold)).rejection_probability,
    1.0,
    bounds=(0.0, None),
    constraints=lambda threshold: jaxq.busy_period(queue(threshold)).sf(10.0) / 0.05 - 1,
    tolerance=1e-6,
)
print(f"{best.message}: threshold {best.params:.3f} turns away {best.value:.1%}")
print(f"95% of busy periods end within {jaxq.busy_period(queue(best.params)).ppf(0.95):.3f}")
