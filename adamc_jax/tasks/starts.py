"""A run's first parameter: one for all its chains, or one for each."""

from typing import Any, NamedTuple

import jax
import numpy as np

from .. import arrays, constraints
from ..arrays import Tree
from ..backend.lanes import vectorize
from ..families.base import Family
from ..results.result import Result
from ..runtime.compilation import Compiled


class Start(NamedTuple):
    family: Family
    theta: Tree
    """The first chain's."""
    constraint: Tree
    each: Tree = None
    """Every chain's, on the leading axis, if they differ."""


def last_theta(result: Result) -> Tree:
    """The parameter of the chain whose weights were least variable, for a warm start."""
    if result._is_batch:
        raise ValueError("theta0 holds many problems: pass one of them, as result[i].")
    flat = result._flat
    if result.theta is None:
        raise ValueError("theta0 is a merge of different families: start from one of its parts.")
    if arrays.is_traced(flat):
        return arrays.take(result.theta, 0)
    # A chain that missed the mass has a small variance too, so its bias counts against it.
    error = flat.chain_stderr**2 + (flat.chain_values - flat.value) ** 2
    return arrays.take(result.theta, int(np.argmin((error / (error.mean(0) + 1e-300)).sum(1))))


def read_start(family: Any, theta0: Any, constraint: Tree, lead: tuple[int, ...] = ()) -> Start:
    """`lead` is (chains,) or (problems, chains), if `theta0` may have those axes too."""
    if not isinstance(family, Family):
        raise TypeError(f"family must be like am.families.GaussianMean(3), got {family!r}.")
    if isinstance(theta0, Result) and theta0._is_batch and len(lead) == 2:
        theta0 = jax.tree.map(lambda *rows: np.stack(rows)[:, None], *map(last_theta, theta0))
    elif isinstance(theta0, Result):
        theta0 = last_theta(theta0)
    each = _for_each_chain(family, theta0, lead)
    given = theta0 if each is None else arrays.take(each, 0)
    theta = family.as_theta(family.default_theta() if given is None else given)
    if not jax.tree.leaves(theta):
        raise ValueError("theta0 holds no numbers.")
    family = family.frozen(theta)
    if constraint is None:
        constraint = family.default_constraint(theta)
    if not all(hasattr(leaf, "shape") for leaf in jax.tree.leaves(constraint)):
        raise TypeError(f"constraint must be like am.constraints.Box(0, 1), got {constraint!r}.")
    stacked = arrays.repeat(theta, 1) if each is None else each
    stacked = _feasible(family, constraint, stacked, theta0 is None)
    return Start(family, arrays.take(stacked, 0), constraint, None if each is None else stacked)


def _for_each_chain(family: Family, theta0: Any, lead: tuple[int, ...]) -> Tree:
    """`theta0` with one leading axis for all the chains, or None if it is a single parameter."""
    try:
        template = family.default_theta()
        given = tuple(theta0) if isinstance(template, tuple) else theta0
        given = jax.tree.map(lambda _, leaf: arrays.as_real(leaf), template, given)
    except (TypeError, ValueError):
        return None  # `as_theta` says what is wrong, if anything is.
    pairs = list(zip(jax.tree.leaves(given), jax.tree.leaves(template), strict=True))
    if not lead or theta0 is None or all(leaf.ndim <= own.ndim for leaf, own in pairs):
        return None

    def spread(leaf: Any, own: Any) -> Any:
        if leaf.shape[max(leaf.ndim - own.ndim, 0) :] != own.shape:
            raise ValueError
        whole = arrays.numpy_for(leaf).broadcast_to(leaf, lead + own.shape)
        return whole.reshape(-1, *own.shape)

    try:
        return jax.tree.map(spread, given, template)
    except ValueError:
        axes = "(chains,)" if len(lead) == 1 else "(problems, chains), or (problems, 1),"
        raise ValueError(
            f"theta0 must be shaped like {jax.tree.map(np.shape, template)} for {family}, or have "
            f"{axes} = {lead} before that. Got {jax.tree.map(np.shape, given)}."
        ) from None


def _feasible(family: Family, constraint: Tree, thetas: Tree, is_default: bool) -> Tree:
    """The parameters on the leading axis, checked. Only a default may be moved into the set."""
    parts = family, constraint, thetas
    try:
        if arrays.is_staged(parts):
            nearest, valid = _projected(is_default, parts)
        else:
            nearest, valid = Compiled(_projected, (is_default,), parts, use="once")(parts)
        shapes_kept = jax.tree.map(np.shape, nearest) == jax.tree.map(np.shape, thetas)
    except (TypeError, ValueError) as error:
        raise ValueError(f"constraint does not fit theta: {error}") from error
    if not shapes_kept:
        shapes = jax.tree.map(lambda leaf: leaf.shape[1:], thetas)
        raise ValueError(f"constraint must have bounds shaped like {shapes}.")
    if arrays.is_traced(valid):
        return jax.lax.stop_gradient(nearest)
    nearest, valid = jax.device_get((nearest, valid))
    if not valid.all():
        raise ValueError(
            f"theta0 = {arrays.take(thetas, valid.argmin())} is outside the domain of {family}, or "
            "the constraint moves it there. Start from a valid natural parameter."
        )
    for new, old in zip(jax.tree.leaves(nearest), jax.tree.leaves(thetas), strict=True):
        new, old = (np.reshape(x, (len(valid), -1)) for x in (new, old))
        size = np.abs(old).max(1, keepdims=True, initial=0)
        is_kept = np.isclose(new, old, 1e-4, 1e-4 * size).all(1)
        if not (is_default or is_kept.all()):
            outside, inside = arrays.take((thetas, nearest), is_kept.argmin())
            raise ValueError(
                f"theta0 = {outside} is outside the constraint; {inside} is inside it."
            )
    return nearest


def _projected(is_default: bool, parts: tuple[Family, Tree, Tree]) -> Any:
    family, constraint, thetas = parts

    def one(theta: Tree) -> Any:
        nearest = constraints.project(constraint, theta)
        return nearest, family.is_valid(nearest) & (is_default or family.is_valid(theta))

    return arrays.to_front(vectorize(one, arrays.to_back(thetas)))
