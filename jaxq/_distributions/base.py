"""What every distribution offers, whether it is an input or an answer."""

import abc
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact, PRNGKeyArray

from jaxq._numerics.checks import PROBABILITY, Checked, as_count, as_real, spoil
from jaxq._numerics.precision import full_precision
from jaxq._numerics.quadrature import edges_between, elementwise, geometric, panels
from jaxq._numerics.roots import increasing_root

Reals = ArrayLike | Sequence[Any]


class Distribution(Checked):
    """A distribution on [0, inf], with the method names of `scipy.stats`.

    Points may have any shape. A subclass gives the underscored methods, each for one finite point
    that is at least 0.
    """

    def mean(self) -> Float[Array, "..."]:
        """`E[X]`."""
        return self.moment(1)

    def var(self) -> Float[Array, "..."]:
        """The variance."""
        return summary(self, type(self)._var)

    def std(self) -> Float[Array, "..."]:
        """The standard deviation."""
        return jnp.sqrt(self.var())

    def moment(self, k: int) -> Float[Array, "..."]:
        """`E[X^k]` for a whole number k."""
        return summary(self, type(self)._moment, as_count("k", k))

    def pdf(self, x: Reals) -> Float[Array, "..."]:
        """The density of the continuous part."""
        return pointwise(self, _pdf, as_real("x", x, None))

    def cdf(self, x: Reals) -> Float[Array, "..."]:
        """`P(X <= x)`."""
        return pointwise(self, _cdf, as_real("x", x, None))

    def sf(self, x: Reals) -> Float[Array, "..."]:
        """`P(X > x)`, computed directly, so that a small tail keeps its digits."""
        return pointwise(self, _sf, as_real("x", x, None))

    def ppf(self, q: Reals) -> Float[Array, "..."]:
        """The least x with `cdf(x) >= q`."""
        return pointwise(self, type(self)._ppf, PROBABILITY.admit("q", q))

    def laplace(self, s: Reals) -> Inexact[Array, "..."]:
        """`E[exp(-s·X)]`, for real or complex s with real part at least 0."""
        points = jnp.asarray(s)
        return pointwise(
            self, type(self)._laplace, points.astype(complex if jnp.iscomplexobj(points) else float)
        )

    def sample(self, key: PRNGKeyArray, shape: int | Sequence[int] = ()) -> Float[Array, "..."]:
        """Independent draws."""
        return _sample(self, key, tuple(np.atleast_1d(shape).astype(int).tolist()))

    @abc.abstractmethod
    def _moment(self, k: int) -> Array: ...

    @abc.abstractmethod
    def _pdf(self, x: Array) -> Array: ...

    @abc.abstractmethod
    def _cdf(self, x: Array) -> Array: ...

    @abc.abstractmethod
    def _sf(self, x: Array) -> Array: ...

    @abc.abstractmethod
    def _laplace(self, s: Array) -> Array: ...

    def _var(self) -> Array:
        mean = self._moment(1)
        return jnp.where(mean == jnp.inf, mean, self._moment(2) - jnp.where(mean == jnp.inf, 0, mean) ** 2)

    def _scale(self) -> Array:
        """A finite, positive, typical value."""
        return self._moment(1)

    def _at_infinity(self) -> Array:
        """`P(X = inf)`."""
        return jnp.zeros(())

    def _ppf(self, q: Array) -> Array:
        at_bottom, at_top = q <= self._cdf(jnp.zeros(())), q >= 1 - self._at_infinity()
        inner = jnp.where(at_bottom | at_top, 0.5, q)
        gap = lambda x: jnp.where(inner <= 0.5, self._cdf(x) - inner, (1 - inner) - self._sf(x))
        return jnp.where(at_bottom, 0, jnp.where(at_top, jnp.inf, increasing_root(gap, self._scale())))

    def _sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        return pointwise(self, type(self)._ppf, jax.random.uniform(key, shape))


def _validity_of_one(model: Checked) -> Array:
    valid = model._is_valid()
    if valid.shape:
        raise ValueError(
            f"this {type(model).__name__} is a batch of shape {valid.shape}, and its methods take one at a "
            "time; call the method inside the function given to vmap or sweep"
        )
    return valid


@functools.partial(jax.jit, static_argnums=1)
@full_precision
def pointwise(model: Checked, at_one_point: Callable[[Any, Array], Array], points: Array) -> Array:
    """Apply a method for one point to points of any shape. A bad model or point gives NaN."""
    valid = _validity_of_one(model)
    model = spoil(valid, model)

    def checked(point: Array) -> Array:
        return spoil(valid & ~jnp.isnan(point), at_one_point(model, point))

    if points.ndim == 0:
        return checked(points)
    # Points that are each a batch already run faster, and in less memory, one at a time.
    in_turn = getattr(model, "_points_are_batches", False)
    values = jax.lax.map(checked, points.ravel()) if in_turn else jax.vmap(checked)(points.ravel())
    return values.reshape(points.shape + values.shape[1:])


@functools.partial(jax.jit, static_argnums=(1, 2))
@full_precision
def summary(model: Checked, method: Callable[..., Array], k: int | None = None) -> Array:
    """Apply a method that takes no point. A bad model gives NaN."""
    valid = _validity_of_one(model)
    model = spoil(valid, model)
    return spoil(valid, method(model) if k is None else method(model, k))


@functools.partial(jax.jit, static_argnums=2)
def _sample(law: Distribution, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
    return spoil(law._is_valid(), law._sample(key, shape))


def within_support(method: Callable[[Array], Array], x: Array, below: ArrayLike, above: ArrayLike) -> Array:
    """`method(x)` for finite x of at least 0, and the given limits elsewhere."""
    outside = (x < 0) | (x == jnp.inf)
    return jnp.where(outside, jnp.where(x < 0, below, above), method(jnp.where(outside, 0, x)))


def clip_probability(value: Array) -> Array:
    """Remove rounding that strays outside [0, 1]. Unlike `jnp.clip`, the gradient at the ends is whole."""
    return value + jax.lax.stop_gradient(jnp.clip(value, 0, 1) - value)


def _pdf(law: Distribution, x: Array) -> Array:
    return within_support(law._pdf, x, 0, 0)


def _cdf(law: Distribution, x: Array) -> Array:
    return clip_probability(within_support(law._cdf, x, 0, 1 - law._at_infinity()))


def _sf(law: Distribution, x: Array) -> Array:
    return clip_probability(within_support(law._sf, x, 1, law._at_infinity()))


class Duration(Distribution):
    """A distribution that can describe service, patience or the time between arrivals."""

    @abc.abstractmethod
    def _split_mean(self, x: Array) -> tuple[Array, Array]:
        """`E[min(X, x)]` and `E[max(X - x, 0)]`, each to relative accuracy."""

    def _outlasts(self, x: Array, rate: Array) -> Array:
        """The probability of exceeding x plus an exponential time."""
        finest = 1e-4 * jnp.minimum(self._moment(1), 1 / rate)
        edges = edges_between(0.0, 36 / rate, geometric(finest, 18 / rate, 12), self._breakpoints() - x)
        extra, weights = panels(edges, 8)
        return jnp.sum(weights * rate * jnp.exp(-rate * extra) * elementwise(self._sf, x + extra))

    def _kinks(self) -> Float[Array, " k"]:
        """Where the distribution function is not smooth, apart from 0, in order."""
        return jnp.zeros(0)

    def _far(self) -> Array:
        """A point past which nothing adds to the first few moments."""
        return 60 * self._moment(2) / self._moment(1) if self._kinks().size == 0 else self._kinks()[-1]

    def _tabulated(self) -> "Duration":
        """The same distribution, ready to be evaluated many times."""
        return self

    def _breakpoints(self, most_kinks: int | None = None) -> Float[Array, " k"]:
        """Points between which the distribution is smooth enough for a Gauss panel.

        Its kinks, if it has any, or else steps through its bulk. A caller adds a geometric grid.
        """
        kinks = self._kinks()
        if kinks.size:
            thinned = most_kinks is not None and kinks.size > most_kinks
            return kinks[np.linspace(0, kinks.size - 1, most_kinks or 0).astype(int)] if thinned else kinks
        scores = np.array([-8, -5, -2.5, 0, 2.5, 5, 8, 13, 21, 34])
        return jax.lax.stop_gradient(jnp.maximum(self._moment(1) + scores * jnp.sqrt(self._var()), 0))
