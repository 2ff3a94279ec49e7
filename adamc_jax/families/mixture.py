"""Mixtures of one family's members, with a defensive component."""

from collections.abc import Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import arrays, checks
from ..arrays import Tree
from ..constraints import Simplex
from ..noise import Draws, Needs
from .base import Family
from .discrete import pick


class Mixture(Family):
    """A mixture of members of `family`, weighted by the whole mixture's density.

    theta = (weights, components): weights on the simplex, and a tuple of the members' parameters.
    The variance is convex in the weights, but not jointly with the components.

    Args:
        family: the components' family.
        components: their starting parameters, which should differ.
        defensive: the fixed share of a component that never moves. It bounds the weights.
        defensive_theta: that component's parameter; the family's default if omitted.
        adapt_components: if false, only the weights adapt, and theta = (weights, ()).
    """

    traced = ("family", "components", "defensive_theta")

    def __init__(
        self,
        family: Family,
        components: Sequence[Tree],
        *,
        defensive: float = 0.05,
        defensive_theta: Tree = None,
        adapt_components: bool = True,
    ) -> None:
        if not isinstance(family, Family):
            raise TypeError(f"family must be one of am.families, got {family!r}.")
        if not hasattr(components, "__len__") or len(components) == 0:
            raise ValueError("components must list one starting theta for each component.")
        self.defensive = checks.number("defensive", defensive, inclusive=True)
        if self.defensive >= 1 or (defensive == 0 and defensive_theta is not None):
            raise ValueError("defensive must be below 1, and above 0 if defensive_theta is given.")
        if self.defensive and defensive_theta is None:
            defensive_theta = family.default_theta()
        self.family, self.adapt_components = family, bool(adapt_components)
        self.components = tuple(family.as_theta(theta) for theta in components)
        self.defensive_theta = (family.as_theta(defensive_theta),) if self.defensive else ()

    @property
    def covers_space(self) -> bool:  # type: ignore[override]
        return self.family.covers_space

    def default_theta(self) -> Tree:
        count = len(self.components)
        weights = np.full(count, 1 / count, arrays.real())
        return weights, self.components if self.adapt_components else ()

    def default_constraint(self, theta0: Tree) -> Tree:
        floor = 1e-3 / len(self.components)
        return Simplex(floor), tuple(map(self.family.default_constraint, theta0[1]))

    def point_shape(self, theta: Tree) -> Tree:
        return self.family.point_shape(self.components[0])

    def frozen(self, theta: Tree) -> Self:
        return self._with(family=self.family.frozen(self.components[0]))

    def _members(self, theta: Tree) -> tuple[Array, Tree]:
        """The shares and the stacked parameters of all components, the defensive one last."""
        shares = (1 - self.defensive) * theta[0] / jnp.sum(theta[0])
        if self.defensive:
            shares = jnp.append(shares, self.defensive)
        return shares, _stack((*(theta[1] or self.components), *self.defensive_theta))

    def log_prob(self, theta: Tree, x: Tree) -> Array:
        shares, members = self._members(theta)
        each = jax.vmap(self.family.log_prob, (0, None))(members, x)
        return jax.nn.logsumexp(each + jnp.log(shares))

    @property
    def needs(self) -> Needs:
        return self.family.needs._replace(uniforms=self.family.needs.uniforms + 1)

    def transform(self, theta: Tree, draws: Draws) -> Tree:
        shares, members = self._members(theta)
        each = jax.vmap(self.family.transform, (0, None))(
            members, draws._replace(uniform=draws.uniform[1:])
        )
        return arrays.take(each, pick(shares, draws.uniform[0]))

    def natural(self, theta: Tree, gradient: Tree) -> Tree:
        # The Fisher matrix of a point together with its label: the step of the EM algorithm.
        weights = theta[0]
        reweighting = weights * (gradient[0] - jnp.sum(weights * gradient[0]))
        steps = self._each("natural", theta[1], gradient[1])
        # A component that is rarely drawn has a noisy gradient, which this does not blow up.
        shares = weights + 0.1 / len(weights)
        return reweighting, tuple(arrays.scale(1 / shares[k], s) for k, s in enumerate(steps))

    def restrain(self, theta: Tree, step: Tree) -> Tree:
        fall = jnp.max(-step[0] / theta[0])
        return step[0] / jnp.maximum(2 * fall, 1), self._each("restrain", theta[1], step[1])

    def is_valid(self, theta: Tree) -> Array:
        members = jax.vmap(self.family.is_valid)(self._members(theta)[1])
        return jnp.all(theta[0] > 0) & jnp.all(members)

    def _each(self, method: str, thetas: Sequence[Tree], vectors: Sequence[Tree]) -> Any:
        if not thetas:
            return ()
        stacked = jax.vmap(getattr(self.family, method))(_stack(thetas), _stack(vectors))
        return tuple(arrays.take(stacked, k) for k in range(len(thetas)))


def _stack(trees: Sequence[Tree]) -> Tree:
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees)
