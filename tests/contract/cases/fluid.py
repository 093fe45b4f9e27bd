"""The fluid model."""

import jax.numpy as jnp

import jaxq
from tests.contract.case import Case


def passage(p):
    generator = lambda rise: jnp.array([[-rise, rise], [p["fall"], -p["fall"]]])
    fluid = jaxq.FluidQueue(
        rates=[-1.0, 1.5],
        generator=generator(p["rise"]),
        generator_above=generator(p["rise"] / 4),
        threshold=p["threshold"],
    )
    return list(jaxq.first_passage(fluid, p["level"]).laplace(0.3 * p["fall"]))


CASES = {
    "fluid": Case(passage, {"rise": 0.8, "fall": 2.0}, {"threshold": 2.0, "level": 1.0}, {}, ("threshold",))
}
