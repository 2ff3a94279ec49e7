"""Fitting bends: each input's shift and log scale, as splines in a few earlier inputs.

The inputs are taken in order. What is left of one, once its bends are undone, is regressed on what
is left of those before it, as the Gaussian frame will do afterwards. So a bend is judged by what it
adds to a full covariance, and pays for its numbers by Akaike's rule.
"""

import math
from typing import NamedTuple

import numpy as np

from ...families import bends as splines
from ..proposal import Bend
from ..weighted import TINY, Floats
from .clusters import Cloud

SPAN = 2.5
"""The knots on each side of the centre that the points fill. One more lies beyond them."""
LEAST_GAIN = 0.002
"""In nats. Less is not worth a bend's time."""
NEWTON_STEPS = 12
CURVATURE = 0.1
"""The least expected size of a curved term, against the straight one."""
SCEPTICISM = 2.0
"""Terms are shrunk away unless their squares are this many times their noise."""
ROUGHNESS = 0.5
"""The expected size of a curved term in the log scale, or in the shift over the input's spread."""


class Parents:
    """Each input's spline terms, with the constant one left out and the others centred."""

    def __init__(self, cloud: Cloud) -> None:
        x, weight = cloud.x, cloud.weight
        self.cloud, self.ess, self.root = cloud, 1 / cloud.noise.sum(), np.sqrt(weight)
        low, high = x.min(1), x.max(1)
        self.centre, self.spacing = (low + high) / 2, (high - low) / (2 * SPAN) + TINY
        self._terms: dict[int, tuple[Floats, Floats]] = {}

        # For screening: the input, and the first three Hermite polynomials of its tamed self.
        u = (x - (x @ weight)[:, None]) / (self.spread(x)[:, None] + TINY)
        tame = 3 * np.tanh(u / 3)
        probes = np.stack([u, tame**2, tame**3], 2)
        probes = (probes - (weight @ probes)[:, None]) * self.root[:, None]
        gram = probes.swapaxes(1, 2) @ probes + 1e-9 * np.eye(3)
        self.probes = np.linalg.inv(np.linalg.cholesky(gram)) @ probes.swapaxes(1, 2)
        """(inputs, 3, points), orthonormal, and multiplied by the roots of the weights."""

    def spread(self, x: Floats) -> Floats:
        weight = self.cloud.weight
        return np.sqrt((x - (x @ weight)[..., None]) ** 2 @ weight)

    def terms(self, index: int) -> tuple[Floats, Floats]:
        """The centred terms, and their means."""
        if index not in self._terms:
            t = (self.cloud.x[index] - self.centre[index]) / self.spacing[index]
            terms = np.array(splines.terms(t, np)[1:])
            means = terms @ self.cloud.weight
            self._terms[index] = terms - means[:, None], means
        return self._terms[index]

    def explained(self, rows: Floats, among: Floats | slice = slice(None)) -> Floats:
        """(inputs, 3, rows): the variance of each row that each of an input's probes explains."""
        probes = self.probes[among]
        products = probes.reshape(-1, probes.shape[2]) @ (rows * self.root).T
        return products.reshape(len(probes), 3, -1) ** 2

    def gains(self) -> Floats:
        """[parent, child]: roughly the nats that a bend would add to a full covariance."""
        x = self.probes[:, 0]
        precision = np.linalg.inv(x @ x.T + 1e-12 * np.eye(len(x)))
        left = precision @ x / self.root
        left /= self.spread(left)[:, None] + TINY
        curved = np.minimum(self.explained(left)[:, 1:].sum(1), 0.999)
        gains = -np.log1p(-curved) / 2 + self.explained(_log_size(left)).sum(1)
        np.fill_diagonal(gains, 0)
        return np.maximum(gains - self.chance(), 0)

    def chance(self) -> float:
        """The gain that the best of all the possible parents would show by luck."""
        return (5 + 2 * math.log(len(self.centre))) / self.ess


def _log_size(residual: Floats) -> Floats:
    """It follows the log scale one for one. The floor keeps the zeros from adding noise."""
    size = np.abs(residual)
    return np.log(size + 0.1 * np.median(size, -1, keepdims=True) + TINY)


class _Link(NamedTuple):
    """One child's fit."""

    parents: tuple[int, ...]
    shift: Floats
    """The constant comes first."""
    log_scale: Floats
    residual: Floats
    """Multiplied by the roots of the weights."""
    loss: float


def fit_bends(parents: Parents, order: Floats, most: int) -> tuple[tuple[Bend, ...], float]:
    """At most `most` bends, and the penalised log likelihood of the Gaussian that they leave."""
    x, root = parents.cloud.x, parents.root
    # An orthonormal basis for what is left of the earlier inputs, as far as the points can fix one.
    basis = np.empty((min(len(order), int(parents.ess / 4)) + 1, x.shape[1]))
    basis[0] = root
    ranked, bends, loss = parents.probes[order], [], 0.0
    for place, child in enumerate(order):
        earlier = basis[: place + 1]
        left = _project(earlier, x[child] * root)
        link = _Link((), x[child : child + 1] @ root**2, np.zeros(0), left, _loss(left))
        while place > len(link.parents) and len(bends) + 2 * len(link.parents) < most:
            trial = _with_another_parent(
                parents, child, link, order[:place], ranked[:place], earlier
            )
            # With heavy tails, a Gaussian likelihood gains much from explaining one outlier away.
            robust = _cauchy_loss(link.residual, root) - _cauchy_loss(trial.residual, root)
            if trial.loss > link.loss - LEAST_GAIN or robust < parents.chance() / 2:
                break
            link = trial
        bends += _as_bends(parents, child, link)
        loss += link.loss
        if place + 1 < len(basis):
            basis[place + 1] = link.residual / math.sqrt(link.residual @ link.residual + TINY)
    return tuple(bends), -loss


def _project(basis: Floats, rows: Floats) -> Floats:
    return rows - (rows @ basis.T) @ basis


def _loss(residual: Floats) -> float:
    return math.log(residual @ residual + TINY) / 2


def _cauchy_loss(residual: Floats, root: Floats) -> float:
    squares, weight = (residual / root) ** 2 + TINY, root**2
    width = math.exp(weight @ np.log(squares))
    return weight @ np.log(squares + width) - math.log(width) / 2


def _with_another_parent(
    parents: Parents, child: int, link: _Link, candidates: Floats, probes: Floats, earlier: Floats
) -> _Link:
    """The link with the parent that its residual points to, if one stands out."""
    root = parents.root
    left = link.residual / math.sqrt(link.residual @ link.residual + TINY)
    flat = probes.reshape(-1, len(root))
    shown = ((flat @ np.stack([left, _log_size(left / root) * root], 1)) ** 2).reshape(-1, 3, 2) @ [
        0.5,
        1,
    ]
    promise = shown.sum(1)
    if link.parents:
        # A shift acts before the scale is undone, so where that is small it counts for more.
        gain = np.exp(-link.log_scale @ _design(parents, link.parents))
        scaled = _project(
            earlier,
            probes[:, 0] * gain
            - np.outer(probes[:, 0] @ (gain**2 * root), gain * root) / (gain**2 @ root**2),
        )
        promise += (scaled @ left) ** 2 / 2 / (np.einsum("ij,ij->i", scaled, scaled) + 1e-12)
    promise[np.isin(candidates, link.parents)] = 0
    if promise.max() < parents.chance() * 1.5 + LEAST_GAIN:
        return link
    chosen = (*link.parents, int(candidates[promise.argmax()]))
    return _solve(parents, child, link, chosen, earlier)


def _design(parents: Parents, chosen: tuple[int, ...]) -> Floats:
    return np.vstack([parents.terms(j)[0] for j in chosen])


def _solve(
    parents: Parents, child: int, start: _Link, chosen: tuple[int, ...], earlier: Floats
) -> _Link:
    """Maximum likelihood, twice: almost freely, and then shrunk as far as that fit shows it may."""
    problem = _Problem(parents, child, chosen, earlier)
    terms = len(problem.design)
    curved = np.arange(terms) % (splines.TERMS - 1) > 0
    weak = (curved + 1e-6) / (ROUGHNESS**2 * parents.ess)
    size = start.residual @ start.residual
    ridges = [weak * size / (8 * parents.spread(problem.x) + TINY) ** 2, weak]
    link = problem.maximise(np.pad(start.log_scale, (0, terms - len(start.log_scale))), ridges)

    # Each parent's straight term is one block, and its curved ones another.
    blocks = 2 * (np.arange(terms) // (splines.TERMS - 1)) + curved
    hessians, spreads = problem.information(link)
    fitted = link.shift[1:], link.log_scale
    for i in range(2):
        noise = np.trace(np.linalg.solve(hessians[i] + np.diag(ridges[i]), spreads[i]))
        noise /= np.trace(np.linalg.solve(hessians[i] + np.diag(ridges[i]), hessians[i]))
        ridges[i], shrunk = _likeliest_ridge(hessians[i], fitted[i], ridges[i], blocks, noise)
    link = problem.maximise(shrunk, ridges)

    # Takeuchi's penalty is Akaike's, but allows for heavy tails and uneven weights.
    used = [
        np.trace(np.linalg.solve(h + np.diag(r), s))
        for h, r, s in zip(hessians, ridges, spreads, strict=True)
    ]
    penalty = used[0] / (link.residual @ link.residual + TINY) + used[1]
    return link._replace(loss=link.loss + 1.5 * penalty + len(chosen) * parents.chance() / 2)


def _likeliest_ridge(
    hessian: Floats, fitted: Floats, ridge: Floats, blocks: Floats, noise: float
) -> tuple[Floats, Floats]:
    """A ridge for each block by MacKay's evidence updates, and the coefficients that it leaves."""
    pull, least, most = (hessian + np.diag(ridge)) @ fitted, ridge, 1e4 * np.diagonal(hessian).max()
    for _ in range(8):
        inverse = np.linalg.inv(hessian + np.diag(ridge))
        fitted = inverse @ pull
        determined = np.bincount(blocks, np.einsum("ij,ji->i", inverse, hessian))
        variance = np.bincount(blocks, fitted**2) / (SCEPTICISM * determined + TINY)
        # A strong dependence is seldom quite straight, and the tails magnify what is left out.
        variance[1::2] = np.maximum(variance[1::2], CURVATURE**2 * variance[::2])
        ridge = np.clip(noise / (variance[blocks] + TINY), least, most)
    return ridge, fitted


class _Problem:
    """One child's likelihood. The log scale has mean zero, so only the residual's size is left."""

    def __init__(
        self, parents: Parents, child: int, chosen: tuple[int, ...], earlier: Floats
    ) -> None:
        self.x, self.root, self.noise = parents.cloud.x[child], parents.root, parents.cloud.noise
        self.chosen, self.earlier, self.design = chosen, earlier, _design(parents, chosen)
        self._rows = np.vstack([np.ones_like(self.x), self.design, self.x])
        self._gram = (self.design * self.root**2) @ self.design.T

    def maximise(self, log_scale: Floats, ridges: list[Floats]) -> _Link:
        """For a given scale the shift is a least-squares fit. The scale takes Newton's steps."""
        best, scaled = self._at(log_scale, ridges)
        for _ in range(NEWTON_STEPS):
            squares = best.residual**2 / (best.residual @ best.residual + TINY)
            slope = self.design @ (best.residual * scaled) / (best.residual @ best.residual + TINY)
            slope -= ridges[1] * best.log_scale
            step = np.linalg.solve(
                (self.design * squares) @ self.design.T + self._gram + np.diag(ridges[1]), slope
            )
            if not slope @ step > LEAST_GAIN / 20:
                break
            for reach in (1, 0.3, 0.05):
                trial, new = self._at(best.log_scale + reach * step, ridges)
                if trial.loss < best.loss:
                    best, scaled = trial, new
                    break
            else:
                break
        return best._replace(loss=_loss(best.residual))

    def _at(self, log_scale: Floats, ridges: list[Floats]) -> tuple[_Link, Floats]:
        rows = self._rows * (self.root * np.exp(np.minimum(-log_scale @ self.design, 100)))
        products, inner = rows @ rows.T, rows @ self.earlier.T
        diagonal = 1e-10 * np.diagonal(products)[:-1] + np.append(TINY, ridges[0])
        products -= inner @ inner.T
        shift = np.linalg.solve(products[:-1, :-1] + np.diag(diagonal), products[:-1, -1])
        scaled = rows[-1] - shift @ rows[:-1]
        residual = scaled - (inner[-1] - shift @ inner[:-1]) @ self.earlier
        loss = (
            math.log(residual @ residual + ridges[0] @ shift[1:] ** 2 + TINY)
            + ridges[1] @ log_scale**2
        )
        return _Link(self.chosen, shift, log_scale, residual, loss / 2), scaled

    def information(self, link: _Link) -> tuple[list[Floats], list[Floats]]:
        """For the shift and for the log scale: the Hessian, and the covariance of the slope."""
        size, squares = link.residual @ link.residual + TINY, (link.residual / self.root) ** 2
        rows = self._rows[:-1] * (self.root * np.exp(-link.log_scale @ self.design))
        rows = _project(self.earlier, rows)
        rows = (
            _project(rows[:1] / (np.linalg.norm(rows[0]) + TINY), rows[1:])
            if rows[0] @ rows[0] > 1e-12
            else rows[1:]
        )
        # Half of each point's scatter is its own and half the model's, since few points can be lucky.
        shift = (rows * (self.noise / self.root**2 * (squares + size) / 2)) @ rows.T
        scale = (self.design * (self.noise * ((squares / size - 1) ** 2 + 2) / 2)) @ self.design.T
        hessian = rows @ rows.T
        return [hessian + 1e-12 * np.trace(hessian) * np.eye(len(rows)), 2 * self._gram], [
            shift,
            scale,
        ]


def _as_bends(parents: Parents, child: int, link: _Link) -> list[Bend]:
    """All the scales act before all the shifts, so only one parent can have both in one bend."""
    bends, start = [], 0
    count = splines.TERMS - 1
    for parent in link.parents:
        own = np.array([link.shift[1:], link.log_scale])[:, start : start + count]
        coefficients = np.zeros((2, splines.TERMS))
        coefficients[:, 0], coefficients[:, 1 : 1 + count] = (
            -own @ parents.terms(parent)[1][:count],
            own,
        )
        bend = Bend(
            int(child), parent, parents.centre[parent], parents.spacing[parent], coefficients
        )
        if bends:
            scale, shift = (
                bend._replace(coefficients=coefficients * only) for only in ([[0], [1]], [[1], [0]])
            )
            bends = [scale, *bends, shift]
        else:
            coefficients[0, 0] += link.shift[0]
            bends = [bend]
        start += count
    return bends


def pull_back(bends: tuple[Bend, ...], x: Floats, gradient: Floats) -> Floats:
    """The gradient of the log density of the straightened points, from that of the points x."""
    x, gradient = x.copy(), gradient.copy()
    for bend in reversed(bends):
        nudge, parent = 1e-5 * bend.spacing, x[bend.parent]
        shift, log_scale = here = bend.at(parent)
        shift_slope, scale_slope = (bend.at(parent + nudge) - here) / nudge
        offset = x[bend.child] - shift
        gradient[bend.parent] += (
            gradient[bend.child] * (shift_slope + offset * scale_slope) + scale_slope
        )
        gradient[bend.child] *= np.exp(log_scale)
        x[bend.child] = offset * np.exp(-log_scale)
    return gradient
