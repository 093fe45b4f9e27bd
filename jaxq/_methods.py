"""The methods that a solver can be asked to use."""

import equinox as eqx


class ApproximationI(eqx.Module):
    """Treat s busy servers as one that is s times as fast (Liu 2007, section 4.3.1).

    It is exact for one server or exponential service, and the cheapest method.
    """


class ApproximationII(eqx.Module):
    """As `ApproximationI`, with a better law for the jump that starts a wait (Liu 2007, section 4.3.2).

    The customer who takes the last free server starts a wait of `min(R_1, ..., R_(s-1), S)`, where
    each R is a residual service time. It is exact for one server, exponential service or threshold 0,
    and it is the default with Poisson arrivals.
    """


class Exact(eqx.Module):
    """Solve the queue with no approximation, by following the number of servers in each phase of service.

    Where the default method is already exact (one server, exponential service, a waiting room), this is
    the default method. Otherwise the service must be phase-type, and `servers` a concrete whole number.
    With n phases and s servers there are `C(s + n - 1, n - 1)` states, and the limit is 500: that is
    499 servers with two phases, 30 with three and 8 with five. Time grows as the cube of the states.

    A random patience is resolved on a grid that is refined to a relative error of about 1e-6, which takes
    longer. If the finest grid falls short, the answer is NaN.

    Example:
        >>> service = jaxq.HyperExponential([0.9, 0.1], [1.8, 0.2])
        >>> queue = jaxq.Queue(arrival_rate=9, service=service, servers=10, threshold=0.3)
        >>> print(f"{jaxq.steady_state(queue, jaxq.Exact()).rejection_probability:.5f}")
        0.09767
    """
