"""Box integrals: Genz's six families, peaks after the vegas tutorial, and the quadrilateral."""

import math

import numpy as np

from adamc_jax.problems.paper import CORNERS

from .case import Case


def column(values, x):
    """`values` shaped to broadcast against one point or a batch of them."""
    return np.reshape(values, (-1,) + (1,) * (x.ndim - 1))


def genz(kind, c, w):
    def f(xp, x):
        scale, offset = column(c, x), x - column(w, x)
        along = xp.sum(scale * x, axis=0)
        if kind == "oscillatory":
            return xp.cos(2 * math.pi * w[0] + along)
        if kind == "product-peak":
            return xp.prod(1 / (scale**-2 + offset**2), axis=0)
        if kind == "corner-peak":
            return (1 + along) ** -(len(c) + 1)
        if kind == "gaussian":
            return xp.exp(-xp.sum((scale * offset) ** 2, axis=0))
        if kind == "continuous":
            return xp.exp(-xp.sum(scale * xp.abs(offset), axis=0))
        return xp.where((x[0] <= w[0]) & (x[1] <= w[1]), xp.exp(along), 0)

    return f


def peaks(centres, sharpness=100):
    """The mean of Gaussian peaks. A centre is a point, or a number for one on the diagonal."""
    table = np.reshape(centres, (len(centres), -1))

    def f(xp, x):
        offsets = x[None] - table.reshape(table.shape + (1,) * (x.ndim - 1))
        return xp.mean(xp.exp(-sharpness * xp.sum(offsets**2, axis=1)), axis=0)

    return f


def quadrilateral(xp, x):
    edges = zip(CORNERS, (*CORNERS[1:], CORNERS[0]), strict=True)
    sides = [(c - a) * (x[1] - b) <= (d - b) * (x[0] - a) for (a, b), (c, d) in edges]
    return xp.where(xp.all(xp.stack(sides), axis=0), 1.0, 0.0)


# fmt: off
_GENZ = [
    ("oscillatory", [1.665, 2.624, 0.862, 2.62, 1.228], [0.446, 0.729, 0.436, 0.535, 0.169],
     0.230346800927884),
    ("product-peak", [10.129, 7.955, 5.851, 10.481, 5.584], [0.467, 0.244, 0.432, 0.292, 0.334],
     3014857.054146005),
    ("corner-peak", [2.125, 1.127, 1.561, 2.614, 2.573], [0.657, 0.529, 0.344, 0.262, 0.829],
     1.0907101738341837e-4),
    ("gaussian", [4.917, 2.348, 5.606, 6.59, 5.539], [0.792, 0.178, 0.52, 0.472, 0.194],
     4.616162243139851e-3),
    ("continuous", [8.036, 9.941, 7.599, 4.599, 9.826], [0.507, 0.508, 0.677, 0.254, 0.724],
     8.688140316898409e-4),
    ("discontinuous", [2.39, 2.655, 1.131, 2.694, 1.13], [0.207, 0.749, 0.753, 0.764, 0.48],
     11.204389386511465),
]
# fmt: on
UNIT = [(0, 1)]
CASES = [
    *(Case(f"genz-{k}", "integrate", genz(k, c, w), UNIT * 5, exact) for k, c, w, exact in _GENZ),
    Case("peak", "integrate", peaks([0.5]), [(-1, 1), *UNIT * 3], 9.869604401036248e-4),
    Case("two-peaks", "integrate", peaks([1 / 3, 2 / 3]), UNIT * 4, 9.86955646515015e-4),
    Case("ridge", "integrate", peaks(np.linspace(0.4, 0.6, 21)), UNIT * 4, 9.86960435037381e-4),
    Case("quadrilateral", "integrate", quadrilateral, UNIT * 2, 0.16),
]
