"""Failure probabilities from the OpenTURNS `otbenchmark` collection.

The references are recomputed by quadrature or in closed form, because some of the collection's are
off by several percent. That of RP8 is by numerical convolution of its six densities.
"""

import math

from scipy import stats

from .case import Case

ROOT2 = math.sqrt(2)


def normals(dim):
    return [stats.norm()] * dim


def lognormal(mean, std):
    variance = math.log1p((std / mean) ** 2)
    return stats.lognorm(math.sqrt(variance), scale=mean * math.exp(-variance / 2))


def least(xp, *margins):
    return xp.min(xp.stack(margins), axis=0)


def rp35(xp, x):
    return least(xp, 2 - x[1] + xp.exp(-0.1 * x[0] ** 2) + (0.2 * x[0]) ** 4, 4.5 - x[0] * x[1])


def rp55(xp, x):
    gap = xp.abs(x[0] - x[1])
    return least(xp, 0.2 + 0.6 * gap**4 - gap / ROOT2, 5 / ROOT2 - 2.2 - gap)


def four_branch(xp, x):
    gap, total = xp.abs(x[0] - x[1]), xp.abs(x[0] + x[1])
    return least(xp, 3 + 0.1 * gap**2 - total / ROOT2, 7 / ROOT2 - gap)


_ROWS = [
    (
        "RP8",
        lambda xp, x: x[0] + 2 * x[1] + 2 * x[2] + x[3] - 5 * x[4] - 5 * x[5],
        [lognormal(120, 12)] * 4 + [lognormal(50, 10), lognormal(40, 8)],
        7.897937e-4,
    ),
    (
        "RP22",
        lambda xp, x: 2.5 - (x[0] + x[1]) / ROOT2 + 0.1 * (x[0] - x[1]) ** 2,
        normals(2),
        4.207305511299618e-3,
    ),
    (
        "RP25",
        lambda xp, x: xp.maximum(x[0] ** 2 - 8 * x[1] + 16, -16 * x[0] + x[1] + 32),
        normals(2),
        4.148566293759751e-5,
    ),
    (
        "RP28",
        lambda xp, x: x[0] * x[1] - 146.14,
        [stats.norm(78064, 11710), stats.norm(0.0104, 0.00156)],
        1.453294655002539e-7,
    ),
    ("RP35", rp35, normals(2), 3.478946320931086e-3),
    (
        "RP53",
        lambda xp, x: xp.sin(2.5 * x[0]) + 2 - (x[0] ** 2 + 4) * (x[1] - 1) / 20,
        [stats.norm(1.5), stats.norm(2.5)],
        0.03132048568668238,
    ),
    ("RP54", lambda xp, x: xp.sum(x, axis=0) - 8.951, [stats.expon()] * 20, 9.906030725172171e-4),
    ("RP55", rp55, [stats.uniform(-1, 2)] * 2, 0.5600144282863703),
    (
        "RP63",
        lambda xp, x: 0.1 * xp.sum(x[1:] ** 2, axis=0) - 4.5 - x[0],
        normals(100),
        3.769436118330516e-4,
    ),
    ("RP75", lambda xp, x: 3 - x[0] * x[1], normals(2), 9.81929872154689e-3),
    ("RP107", lambda xp, x: 5 * 10**0.5 - xp.sum(x, axis=0), normals(10), 2.866515718791933e-7),
    ("RP111", lambda xp, x: 12.5 - xp.abs(x[0] * x[1]), normals(2), 8.035085964959798e-7),
    ("four-branch", four_branch, normals(2), 2.222795066194439e-3),
    (
        "stressed beam",
        lambda xp, x: x[0] - x[1] / (100 * math.pi),
        [lognormal(300, 30), stats.norm(75000, 5000)],
        0.029198194624830923,
    ),
]
CASES = [Case(name, "probability", g, dist, truth, 10**5) for name, g, dist, truth in _ROWS]
