"""Train a demand forecaster through the cost of the queue that its forecast staffs. The days are generated.

Too few servers cost far more than too many, which squared error does not know. Usage: [STEPS]
"""

import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import optax

import jaxq

STEPS = int(sys.argv[1]) if len(sys.argv) > 1 else 1500
HOURS = jnp.linspace(0, 1, 12)


def days(key, count):
    """Features and arrival rates of each hour. Rates are noisier on promotion days."""
    promotion_key, noise_key = jax.random.split(key)
    promotion = jnp.repeat(jax.random.bernoulli(promotion_key, 0.3, (count,)) * 1.0, len(HOURS))
    hour = jnp.tile(HOURS, count)
    noise = (0.08 + 0.2 * promotion) * jax.random.normal(noise_key, hour.shape)
    return jnp.stack([2 * hour - 1, promotion], axis=1), (20 + 30 * jnp.sin(jnp.pi * hour)) * jnp.exp(
        0.3 * promotion + noise
    )


def forecast(model, features):
    return 40 * jnp.exp(jax.vmap(model)(features))


@jax.vmap
def queue_cost(expected, actual):
    """Staff by the square-root rule for the forecast, and pay for what really arrives."""
    servers = 1 + expected + jnp.sqrt(expected)
    queue = jaxq.Queue(arrival_rate=actual, service=jaxq.Exponential(1), servers=servers, threshold=0.5)
    result = jaxq.steady_state(queue)
    return servers + actual * (15 * result.rejection_probability + 4 * result.mean_wait)


def train(loss, features, rates):
    model, optimizer = eqx.nn.MLP(2, "scalar", 16, 2, jax.nn.tanh, key=jax.random.key(0)), optax.adam(0.02)
    state = optimizer.init(eqx.filter(model, eqx.is_array))

    @eqx.filter_jit
    def step(model, state):
        slopes = eqx.filter_grad(lambda model: loss(forecast(model, features), rates).mean())(model)
        updates, state = optimizer.update(slopes, state)
        return eqx.apply_updates(model, updates), state

    for _ in range(STEPS):
        model, state = step(model, state)
    return model


training, (features, rates) = days(jax.random.key(1), 200), days(jax.random.key(2), 200)
costs = {}
for name, loss in (("squared error", optax.squared_error), ("the queue's cost", queue_cost)):
    expected = forecast(train(loss, *training), features)
    costs[name] = queue_cost(expected, rates).mean()
    print(f"{name}: held-out cost {costs[name]:.1f}, error {jnp.abs(expected - rates).mean():.1f}")
