"""Liu's model in mpmath and SciPy, sharing no code with the library."""

import mpmath as mp
import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import expm


def erlang_b(servers, load):
    """`a^s e^-a / Γ(s + 1, a)`."""
    s, a = mp.mpf(servers), mp.mpf(load)
    if s < 1000:
        return a**s * mp.exp(-a) / mp.gammainc(s + 1, a)
    total, term = mp.mpf(0), mp.mpf(1)
    while term > mp.eps * total:
        total, term, s = total + term, term * s / a, s - 1
    return 1 / total


@mp.workdps(60)
def approximation_one(rate, initial, generator, servers, threshold):
    """Rejection probability, wait probability and mean wait of the served, by one block exponential."""
    n, s, b = len(initial), mp.mpf(servers), mp.mpf(threshold)
    alpha, M, ones = mp.matrix([list(initial)]), mp.matrix(np.asarray(generator).tolist()), mp.ones(n, 1)
    remaining = mp.lu_solve(-M, ones)
    starts = rate * erlang_b(s - 1, rate * (alpha * remaining)[0])
    block = mp.zeros(n + 2)
    block[:n, :n], block[:n, n], block[n, n + 1] = s * M + rate * ones * alpha, ones, 1
    row = alpha * mp.expm(block * b)[:n, :]
    served, lost = starts * row[n], starts * (row[0, :n] * remaining)[0] / s
    total = 1 + served + lost
    return lost / total, (served + lost) / total, starts * (b * row[n] - row[n + 1]) / (1 + served)


def approximation_two(rate, initial, generator, servers, threshold):
    """The same three measures, by integrating equation 4.27 as a differential equation."""
    alpha, M, n = np.asarray(initial, float), np.asarray(generator, float), len(initial)
    remaining = np.linalg.solve(-M, np.ones(n))
    mean = alpha @ remaining
    residual_sf = lambda x: alpha @ expm(M * x) @ remaining / mean

    def slope(x, state):
        density = residual_sf(x) ** (servers - 1) * (alpha @ expm(M * x)).sum() + state[:n].sum()
        return [*(servers * state[:n] @ M + rate * density * alpha), density, x * density]

    end = solve_ivp(
        slope, (0, threshold), np.zeros(n + 2), "DOP853", rtol=1e-11, atol=1e-40, first_step=1e-9
    ).y[:, -1]
    starts = rate * float(erlang_b(servers - 1, rate * mean))
    served = starts * end[n]
    lost = starts * (end[:n] @ remaining + mean * residual_sf(threshold) ** servers) / servers
    total = 1 + served + lost
    return lost / total, (served + lost) / total, starts * end[n + 1] / (1 + served)
