"""How large each part of the search is. All of it grows with the budget, and none has a cap."""

import math
from typing import NamedTuple

from ..arrays import power_below
from ..proposals.theta import BLOCK, Room

LARGEST_PLAIN = 10
"""Up to this dimension a covariance shows the directions that matter, without gradients."""
SHIFTED = 0.4
"""Shifts for each point that memory allows. With more, a density costs more than they save."""
REHEARSAL = 2**16
"""The budget for which a search on a surrogate is sized."""
MOST_CALLS = 640
"""For a surrogate, whose time goes as the cube of its points."""
SLOW = 2**14
"""With a smaller budget and no gradients, an event's search tries a surrogate first."""
BINS = 12
"""Of a stepped component. More would give each too few points."""


class Effort(NamedTuple):
    batch: int
    """Draws in a round of refinement, or in a lap of the race."""
    held: int
    """The points that memory allows in one batch. A few such batches are kept."""
    particles: int
    width: int
    """Points in one call of the function."""
    planned: int
    """Evaluations that cost the estimate nothing."""
    most: int
    exact: bool
    """Whether the user chose `most`, so that all of it is to be used."""


def batch_for(budget: int, dim: int, kind: str) -> int:
    """1,024 at the default budget. An event or a posterior needs more in many dimensions."""
    size = power_below(min(budget**0.66 / 1.9, 4 * math.sqrt(budget)))
    sharp = kind != "value" and dim > LARGEST_PLAIN
    return max(size, min(2 * size, 4096) * sharp, 64)


def points_held(budget: int, dim: int) -> int:
    """Two million numbers at the default budget, and twice as many at sixteen times that."""
    return max(int(2**21 * max(budget / 2**17, 1) ** 0.25 / dim), 64)


def make_effort(
    budget: int, dim: int, kind: str, gradients: bool, planned: int, most: int, exact: bool
) -> Effort:
    """`budget` is the one to size the search for."""
    held = points_held(budget, dim)
    batch = min(batch_for(budget, dim, kind), power_below(held))
    # A particle without gradients is cheaper to move, and has fewer climbs to back it up.
    smooth = gradients and kind != "event"
    particles = max(
        batch_for(budget, 1, kind) // (8 if smooth else 4 if kind == "event" else 2), 32
    )
    width = particles // 2 if gradients else max(batch // 4, 16)
    width = min(width, batch // 2)
    return Effort(batch, held, max(particles, width), width, planned, most, exact)


def can_rehearse(budget: int, dim: int, planned: int) -> bool:
    """A surrogate needs more calls than there are inputs."""
    return budget < SLOW and 2 * dim + 32 <= min(planned, MOST_CALLS)


def differenced(effort: Effort, dim: int) -> int:
    """How many gradients to take by finite differences: none, if two batches buy too few."""
    count = min(2 * effort.batch // dim, effort.particles)
    return count if count >= 8 else 0


def make_room(budget: int, dim: int, kind: str, components: int | None) -> Room:
    """The largest proposal that such a search has the points to fit."""
    batch = batch_for(budget, dim, kind)
    few = min(dim, round(math.sqrt(batch / 2)), max(batch // 24, 1))
    if kind == "event":
        plain = dim <= LARGEST_PLAIN and 2 * dim * (dim + 3) <= batch
        lead = dim if plain else few
    else:
        # Gradients fix a full covariance from a few times `dim` points.
        lead = dim if dim <= max(batch // 4, LARGEST_PLAIN) else few
        plain = lead == dim and (kind == "log" or dim <= LARGEST_PLAIN)
    components = components or max(
        batch_for(budget, 1, kind) // (16 + 2 * lead), min(batch // 64, 20), 4
    )
    sizes = dim, lead, components, 0 if plain else few, 8 * lead * (lead > 1)
    if dim <= LARGEST_PLAIN or kind == "log":
        return Room(*sizes)
    products = max(min(batch, int(SHIFTED * points_held(budget, dim))) // BLOCK, 1) * BLOCK
    stepped = kind == "event" and dim <= batch // 4
    return Room(*sizes, products if kind == "event" else BLOCK, BINS * stepped)
