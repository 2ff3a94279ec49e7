"""The paper's two examples as parallel Numba loops, with fast math and closed-form algebra."""

import math

import numba
import numpy as np

from adamc_jax.problems.paper import CORNERS


@numba.njit(parallel=True, fastmath=True)
def asian(chains, steps, size):
    drift, spread = (0.05 - 0.3**2 / 2) / 64, 0.3 / 8
    values = np.zeros(chains)
    for chain in numba.prange(chains):
        theta, z, total = np.zeros(64), np.empty(64), 0.0
        for n in range(1, steps + 1):
            log_price, prices, log_ratio = 0.0, 0.0, 0.0
            for i in range(64):
                z[i] = np.random.standard_normal()
                log_price += drift + spread * (theta[i] + z[i])
                prices += math.exp(log_price)
                log_ratio -= theta[i] * (theta[i] / 2 + z[i])
            w = math.exp(log_ratio - 0.05) * max(50 * prices / 64 - 50, 0)
            total += w
            pull = size / math.sqrt(n) * w * w
            for i in range(64):
                theta[i] = min(max(theta[i] + pull * z[i], -0.5), 0.5)
        values[chain] = total / steps
    return values


@numba.njit(parallel=True, fastmath=True)
def quadrilateral(chains, steps, size):
    values = np.zeros(chains)
    for chain in numba.prange(chains):
        m0, m1, a, b, c, total = 5.0, 5.0, 10.0, 0.0, 10.0, 0.0
        for n in range(1, steps + 1):
            determinant = a * c - b * b
            s00, s01, s11 = c / determinant, -b / determinant, a / determinant
            mean0, mean1 = s00 * m0 + s01 * m1, s01 * m0 + s11 * m1
            l00, l11 = math.sqrt(s00), 1 / math.sqrt(c)
            z0, z1 = np.random.standard_normal(), np.random.standard_normal()
            x0, x1 = mean0 + l00 * z0, mean1 + s01 / l00 * z0 + l11 * z1
            inside = True
            for i in range(4):
                (p0, p1), (q0, q1) = CORNERS[i], CORNERS[(i + 1) % 4]
                inside &= (q0 - p0) * (x1 - p1) <= (q1 - p1) * (x0 - p0)
            if not inside:
                continue
            w = 2 * math.pi * l00 * l11 * math.exp((z0 * z0 + z1 * z1) / 2)
            total += w
            pull = size / math.sqrt(n) * w * w
            m0 = min(max(m0 + pull * (x0 - mean0), 0), 25)
            m1 = min(max(m1 + pull * (x1 - mean1), 0), 25)
            a -= pull / 2 * (x0 * x0 - mean0 * mean0 - s00)
            b -= pull / 2 * (x0 * x1 - mean0 * mean1 - s01)
            c -= pull / 2 * (x1 * x1 - mean1 * mean1 - s11)
            middle, tilt = (a + c) / 2, (a - c) / 2
            gap = math.sqrt(tilt * tilt + b * b) + 1e-300
            upper, lower = min(max(middle + gap, 1), 50), min(max(middle - gap, 1), 50)
            shrink, middle = (upper - lower) / (2 * gap), (upper + lower) / 2
            a, b, c = middle + shrink * tilt, shrink * b, middle - shrink * tilt
        values[chain] = total / steps
    return values
