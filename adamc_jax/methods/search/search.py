"""The method that prepares a one-call task's proposal.

It has three phases. It raises the level until the target is the real one; it refines a mixture
there; and it races the kinds of proposal against each other. Its samples do not enter the estimate,
so it is free to truncate, resample and select.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ... import arrays
from ...arrays import Tree, matmul
from ...families.warped_mixture import Proposal, Rotation, WarpedMixture, normal_log_density
from ...inputs.spaces import StandardSpace
from ...results.result import PROPOSALS
from ..base import Batch, Method
from . import candidates, directions, gaussians, history
from .candidates import MIXTURE, Purpose
from .gaussians import Gaussians
from .history import History, Target
from .race import Race, leader, pointless, record_lap


class Schedule(NamedTuple):
    """Lengths in steps."""

    planned: Any
    """Of the whole search, unless the levels take longer."""
    most: Any
    refining: Any
    racing: Any


class Memory(NamedTuple):
    history: History
    batch_ess: Any
    level: Any
    stalled: Any
    reached_at: Any
    """The step at which the level became final, or infinity."""
    gaussians: Gaussians
    sketch: Any
    rotation: Rotation
    race: Race
    kind: Any
    """Of the current proposal, or -1 while it is not in the race."""
    divergence: Any
    pointless: Any
    """The kinds that the race leaves out."""
    done: Any
    beyond: Any
    """The share of the target that lies beyond the inputs' reach."""
    importance: Any


class Search(Method):
    traced = ("schedule", "wanted", "sequence_length", "thrift", "mixing", "reach")
    uses_gradient = False
    compiled_apart = True

    def __init__(
        self,
        family: WarpedMixture,
        schedule: Schedule,
        space: StandardSpace,
        *,
        batch: int,
        kind: str,
        kinds: tuple[str, ...],
        sequence_length: int,
        gradients: int,
        autodiff: bool,
    ) -> None:
        self.schedule = jax.tree.map(arrays.as_real, schedule)
        self.shape = family.dim, family.lead, family.components, family.rotates
        self.mixing, self.reach = space.mixing, space.reach
        self.inputs, self.random = space.inputs, space.random
        self.batch, self.event, self.gradients, self.autodiff = (
            batch,
            kind == "event",
            gradients,
            autodiff,
        )
        self.wanted = np.array([name in kinds for name in PROPOSALS])
        # A plain integral can gain many digits from one smooth component, so others cost more.
        self.thrift = arrays.as_real(2.5 if kind == "value" else 1)
        self.sequence_length = arrays.as_real(sequence_length)
        self.probes = gradients * (1 if autodiff else family.dim + 1)

    def init(self, theta: Proposal, outputs: int) -> Memory:
        dim, lead, components, _ = self.shape

        def full(value: float, *shape: int) -> np.ndarray:
            return np.full(shape, value, arrays.real())

        return Memory(
            history=history.empty(dim, self.batch),
            batch_ess=full(0, history.BATCHES),
            level=full(-np.inf if self.event else 0),
            stalled=full(0),
            reached_at=full(np.inf),
            gaussians=gaussians.standard(components, lead),
            sketch=arrays.zeros_like(theta.rotation.left),
            rotation=arrays.zeros_like(theta.rotation),
            race=Race(full(0, len(PROPOSALS)), full(0, len(PROPOSALS))),
            kind=np.array(-1, np.int32),
            divergence=full(0),
            pointless=np.arange(len(PROPOSALS)) != MIXTURE,
            done=np.zeros((), bool),
            beyond=full(0),
            importance=full(0, self.inputs),
        )

    def finished(self, memory: Memory) -> Array:
        return memory.done

    def report(self, memory: Memory) -> dict[str, Any]:
        notes = {
            "proposal": memory.kind,
            "components": 1 + (memory.kind == MIXTURE) * (memory.gaussians.count - 1),
            "unfinished": (memory.reached_at == np.inf) & (memory.batch_ess.sum() > 0),
            "beyond": memory.beyond,
        }
        return notes | ({"importance": memory.importance} if self.event else {})

    def update(
        self, theta: Tree, gradient: Tree, memory: Memory, batch: Batch
    ) -> tuple[Tree, Memory]:
        family, n, schedule = WarpedMixture(*self.shape), batch.number, self.schedule
        race = record_lap(
            memory.race, memory.kind, batch.weights, memory.divergence, self.sequence_length
        )
        memory, target, score = self._remember(memory._replace(race=race), batch)

        # The phases, in steps. Slow levels push the later ones back, as far as the budget allows.
        end = jnp.maximum(schedule.planned, memory.reached_at + schedule.refining + schedule.racing)
        end = jnp.minimum(end, schedule.most)
        allowed = self.wanted & ~(memory.pointless & jnp.all(self.wanted))
        laps = jnp.minimum(schedule.racing, 2 * jnp.sum(allowed).astype(n.dtype) - 2)
        race_from = jnp.maximum(end - laps, memory.reached_at + 1)
        racing, done = n >= race_from, n >= end

        if family.rotates:
            memory = self._turn(memory, score, batch)
        lead = memory.rotation.undo(target.z)[: family.lead]
        refit = (target.batch_ess.sum() > 0) & (n <= race_from)
        fitted = gaussians.improve(
            memory.gaussians,
            lead,
            target,
            n.astype(np.int32),
            n > memory.reached_at,
            refit,
            self.thrift,
        )

        kind = jnp.where(racing | done, leader(race, allowed, ~done, self.thrift), MIXTURE)
        purpose = Purpose(
            kind=kind,
            racing=racing | done,
            spread=self._spread(target, n, (memory.stalled > 1) & (memory.reached_at > n)),
            exploring=(n <= memory.reached_at) & ~(done & (n == memory.reached_at)),
        )
        theta, divergence, covariance = candidates.build(
            family, purpose, fitted, memory.rotation, target, self.event
        )
        left_out = pointless(target, covariance, fitted.count, family.rotates, self.event)
        return theta, memory._replace(
            gaussians=fitted,
            kind=jnp.where(racing | done, kind, -1).astype(np.int32),
            divergence=divergence,
            pointless=jnp.where(racing, memory.pointless, left_out),
            done=done,
            **self._findings(target),
        )

    def _remember(self, memory: Memory, batch: Batch) -> tuple[Memory, Target, Array]:
        """Store the batch in place of the least useful one, and raise the level."""
        log_ratio = normal_log_density(batch.x) - batch.log_q
        if self.event:
            score = -batch.returned[0]
        else:
            logs = batch.weights.log_abs()
            if len(logs) > 1:
                # Each output counts relative to its own size.
                logs -= jnp.maximum(jax.nn.logsumexp(logs, 1, keepdims=True), -1e30)
                logs = jax.nn.logsumexp(2 * logs, 0, keepdims=True) / 2
            score = logs[0] - log_ratio
        score = jnp.where(jnp.isnan(score), -jnp.inf, score)
        slot = jnp.argmin(memory.batch_ess)
        # A racing batch has few points in the tails, so it only replaces a much poorer one.
        wanted = (memory.kind < 0) | (memory.batch_ess[slot] < 0.25 * memory.batch_ess.max())
        here = (wanted & (np.arange(history.BATCHES) == slot))[:, None]
        kept = jax.tree.map(
            lambda old, new: jnp.where(jnp.broadcast_to(here, old.shape), new[..., None, :], old),
            memory.history,
            History(batch.x, score, log_ratio, batch.log_q),
        )
        # Levels rise gently at first, when modes part and are easily lost, and then as time allows.
        n, most = batch.number, self.schedule.most
        share = jnp.maximum(0.3 - n / most, jnp.where(most >= 40, 0.7 - 0.1 * n, 0))
        may_stall = memory.stalled < history.LONGEST_STALL
        level = history.next_level(score, log_ratio, memory.level, self.event, share, may_stall)
        reached = jnp.where(level == history.final_level(self.event), batch.number, jnp.inf)
        target = history.weigh(kept, level, self.event)
        memory = memory._replace(
            history=kept,
            batch_ess=target.batch_ess,
            level=level,
            stalled=jnp.where(level > memory.level, 0, memory.stalled + 1),
            reached_at=jnp.minimum(memory.reached_at, reached),
        )
        return memory, target, score

    def _turn(self, memory: Memory, score: Array, batch: Batch) -> Memory:
        """Update the rotation, and carry the mixture into its coordinates."""
        slopes = batch.x[:, :0]
        if self.gradients:
            # Heavily weighted points would turn the axes towards themselves, and bias the fit.
            inside = score >= memory.level if self.event else score > -jnp.inf
            points = batch.x[:, history.resample(inside.astype(score.dtype) + 1e-6, self.gradients)]
            scale = jnp.abs(jnp.where(jnp.isfinite(batch.returned), batch.returned, 0)).mean(1)
            scale = jnp.where(scale > 0, scale, 1)
            slopes = directions.gradients(batch.integrand, points, scale, self.autodiff)
        finite = jnp.isfinite(score)
        if self.event:
            response = jnp.where(finite, score, jnp.min(jnp.where(finite, score, jnp.inf)))
        else:
            middle = jnp.sum(jnp.where(finite, score, 0)) / (
                jnp.sum(finite).astype(score.dtype) + 1e-9
            )
            response = jnp.where(finite, jax.nn.sigmoid(memory.level * (score - middle)), 0)
        fallback = directions.regression_slope(batch.x, response)
        sketch, rotation = directions.update_sketch(memory.sketch, slopes, fallback)

        identity: Any = np.eye(*sketch.shape, dtype=sketch.dtype)
        lead, old = sketch.shape[1], memory.gaussians
        change = rotation.undo(memory.rotation.apply(identity))[:lead]
        # A direction that is new to the leading ones starts as a standard normal.
        new = identity[:lead] - matmul(change, change.T)
        new = matmul(new, new.T) if lead < len(sketch) else 0 * new
        covariance = arrays.einsum("ia,kab,jb->kij", change, old.covariance, change) + new[None]
        carried = old._replace(mean=matmul(old.mean, change.T), covariance=covariance)
        return memory._replace(sketch=sketch, rotation=rotation, gaussians=carried)

    def _spread(self, target: Target, n: Array, stuck: Array) -> Array:
        """The defensive component reaches as far from the origin as the target does."""
        dim = len(target.z)
        matched = jnp.sqrt(jnp.maximum(jnp.sum(matmul(target.z**2, target.weight)) / dim, 1))
        # Until something is seen, or while g is flat, try one scale after another.
        return jnp.where((target.batch_ess.sum() > 0) & ~stuck, matched, 1.5 ** (n % 5))

    def _findings(self, target: Target) -> dict[str, Any]:
        scores = target.z if self.mixing is None else matmul(self.mixing, target.z)
        outside = ((scores < self.reach[:, :1]) | (scores > self.reach[:, 1:])).any(0)
        # An input that rounds to its bound is harmless unless the function blows up there.
        enriched = target.log_density > normal_log_density(target.z) + 2
        findings = {"beyond": jnp.sum(jnp.where(outside & enriched, target.weight, 0))}
        if self.event and self.random:
            # For a plane failure surface, these shares are FORM's squared direction cosines.
            excess = jnp.abs(matmul(scores**2, target.weight) - 1)
            excess = jnp.where(
                excess**2 * target.ess > 8 + 4 * np.log(len(scores)).item(), excess, 0
            )
            shares = excess / jnp.maximum(jnp.sum(excess), 1e-30)
            findings["importance"] = (
                jnp.zeros(self.inputs, shares.dtype).at[np.array(self.random)].set(shares)
            )
        return findings
