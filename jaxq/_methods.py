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
