"""What a kind of proposal is fitted from, and what the search asks of it."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from ...proposals.base import Proposal
from ...proposals.theta import Room
from ...proposals.warped import Axes, Component, Warped
from ..atlas import FEW, Atlas
from ..fit import clusters, gaussian
from ..fit.clusters import Cloud, Clusters
from ..fit.gaussian import Gaussian
from ..sample import Sample
from ..target import Target
from ..weighted import Floats, columns, log_sum

ROTATED_CORRELATION = 0.02
"""In nats. Axes from gradients are in a good order already, so turning them must gain this."""
THRIFT = {"value": 2.5, "log": 1.0, "event": 1.0}
"""A plain integral can gain many digits from one smooth component, so others cost it more."""
POINTS_PER_COMPONENT, MOST_BATCHES, AFFORDABLE_AXES = 64, 3, 256
"""A mixture is fitted to more points the more it has to fit, until its components times its
dimensions make each point dear."""
STRESSED = (1.0, 5.0)
"""The misfits, in nats, between which a point counts by the root of its ratio more."""
LIGHTEST = 3e-4
"""A mode with a smaller share of the mass has too few points to be a region."""
EVENT_DOUBT = 40.0
"""Few points seldom show how far an event reaches. With this many, a narrow scale is widened
half way to one, in logs."""
MOST_WIDENING = 3.0
"""A thin band is thin, however few its points."""


@dataclasses.dataclass
class Ground:
    """The target as it is known so far."""

    target: Target
    sample: Sample
    axes: Axes
    start: Clusters
    """The latest mixture, on the leading axes."""
    batch: int
    atlas: Atlas
    room: Room
    rng: np.random.Generator

    @functools.cached_property
    def thin(self) -> Sample:
        """Fewer of the points, for the slower fits."""
        count, lead = self.start.mean.shape
        wanted = count * (POINTS_PER_COMPONENT + 2 * lead**2)
        most = min(MOST_BATCHES, AFFORDABLE_AXES / (count * lead) + 1 / 4) * self.batch
        return self.sample.thinned(int(min(max(wanted, self.batch), most)))

    @functools.cached_property
    def mixture(self) -> clusters.Fit:
        """Of the thinned points, on the leading axes."""
        thin, thrift = self.thin, THRIFT[self.target.kind]
        if self.is_gaussian:
            self.start = Clusters(
                np.ones(1), self.gaussian.mean[None], self.gaussian.covariance[None]
            )
            return clusters.em(self.start, self.cloud(thin, self.axes))
        if not math.isnan(thin.log_mass) and self.room.is_full:
            # Likelihood cares little for the tails, where the variance is. So stress those.
            cloud = self.cloud(thin, self.axes)
            misfit = thin.log_density - clusters.em(self.start, cloud, 1).total
            thin = thin.reweighted(np.exp((np.clip(misfit, *STRESSED) - STRESSED[0]) / 2))
        cloud, most = self.cloud(thin, self.axes), self.room.components
        fit = clusters.improve(self.start, cloud, thin.log_density, most, thrift, self.rng)
        self.start = fit.clusters
        return fit

    def cloud(self, sample: Sample, axes: Axes) -> Cloud:
        return Cloud(axes.leading(sample.points.z, self.room.lead), sample.weight, sample.noise)

    def misfit(self, proposal: Proposal) -> float:
        """In nats."""
        return self.sample.relative_entropy(proposal.log_density(self.sample.points.z))

    def gradient(self, sample: Sample, axes: Axes) -> Floats | None:
        """Of the log target, where it can guide a fit."""
        if not (self.target.is_smooth and self.room.is_full):
            return None
        return axes.undo(self.target.gradient(sample.points))

    def moments(self, axes: Axes, tolerance: float) -> Gaussian:
        """Correlations that gain under `tolerance` nats are left out."""
        x, weight, _ = self.cloud(self.sample, axes)
        prior = np.einsum(
            "k,kij->ij", self.start.mass / self.start.mass.sum(), self.start.covariance
        )
        if axes is not self.axes:
            prior = np.diag((x - (x @ weight)[:, None]) ** 2 @ weight)
        return gaussian.estimate(x, weight, self.sample.ess, prior, tolerance)

    @functools.cached_property
    def gaussian(self) -> Gaussian:
        """The best single one, on the leading axes."""
        turned = self.axes.left.size > 0
        fit = self.moments(self.axes, ROTATED_CORRELATION if turned else gaussian.LEAST_CORRELATION)
        if (gradient := self.gradient(self.sample, self.axes)) is None:
            return fit
        x, weight, _ = self.cloud(self.sample, self.axes)
        return gaussian.sharpen(fit, x, gradient, weight, self.sample.ess)

    @functools.cached_property
    def is_gaussian(self) -> bool:
        """Whether one Gaussian leaves less than another component would have to earn."""
        if math.isnan(self.sample.log_mass) or not self.room.is_full:
            return False
        log_q = self.gaussian.log_density(self.cloud(self.sample, self.axes).x)
        return self.sample.variance(log_q) < clusters.LEAST_GAIN

    @functools.cached_property
    def regions(self) -> Floats:
        """(regions, points): how each point is divided between separate regions."""
        least = self.sample.log_mass + math.log(LIGHTEST)
        modes = [mode for mode in self.atlas.modes if mode.log_mass > least]
        if 2 <= len(modes) <= FEW:
            logs = np.array([mode.heavy_tailed(self.sample.points.z) for mode in modes])
            return np.exp(logs - log_sum(logs))
        fit = clusters.em(self.start, self.cloud(self.thin, self.axes), 1)
        if len(members := clusters.regions(fit, self.thin.weight)) == 1:
            return np.ones((1, len(self.sample.weight)))
        logs = fit.clusters.logs(self.cloud(self.sample, self.axes).x)
        return members @ np.exp(logs - log_sum(logs))

    def proposal(self, components: Sequence[Component], shares: Any, axes: Axes) -> Warped:
        """With independent normals on the other axes."""
        sample, shares = self.sample, np.asarray(shares, float)
        if self.target.event:
            components = [
                _roomier(c, sample.ess * s) for c, s in zip(components, shares, strict=True)
            ]
        normals = self._rest if axes is self.axes else self._rest_on(axes)
        return Warped(shares / shares.sum(), tuple(components), axes, *normals)

    @functools.cached_property
    def _rest(self) -> tuple[Floats, Floats]:
        return self._rest_on(self.axes)

    def _rest_on(self, axes: Axes) -> tuple[Floats, Floats]:
        live, lead = self.sample.weight > 0, self.room.lead
        rest = (
            axes.undo(columns(self.sample.points.z, live))[lead:] if not self.room.is_full else ()
        )
        return gaussian.independent_normals(rest, self.sample.weight[live], self.sample.ess)


def _roomier(component: Component, ess: float) -> Component:
    scale = np.sqrt((component.frame**2).sum(0))
    factor = np.clip(scale ** -(EVENT_DOUBT / (EVENT_DOUBT + ess)), 1, MOST_WIDENING)
    return dataclasses.replace(component, frame=component.frame * factor)


class Kind:
    """A new kind is one file with a subclass, and an entry in `KINDS`."""

    name: ClassVar[str]
    learns: ClassVar[bool] = True
    """Whether it guides the rounds, and gets warps and a defence. If not, it only races."""
    first: ClassVar[bool] = False
    """Whether it can be fitted to particles alone, without losing any of their regions."""
    several: ClassVar[bool] = False
    """Whether it can have more than one component."""
    is_flexible: ClassVar[bool] = True
    """False if it is one component with no bends, which is quick to fit."""

    @staticmethod
    def has_room(room: Room) -> bool:
        return True

    def applies(self, ground: Ground) -> bool:
        """Whether it is worth fitting. `fit` must work regardless, if the user asks for it."""
        return True

    def fit(self, ground: Ground) -> Proposal:
        """Without warps."""
        raise NotImplementedError

    def supersedes(self, other: "Kind", ground: Ground) -> bool:
        """Whether it does all that the other could here, which then needs no last fit."""
        return False

    def is_pointless(self, ground: Ground, proposal: Any) -> bool:
        """Whether this fit cannot win, or would repeat another kind's."""
        return False
