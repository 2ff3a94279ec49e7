"""A NumPyro model as a log-likelihood and a prior."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .. import arrays, checks
from ..errors import optional
from .mapped import Made, MappedSpace, Span
from .spaces import check_size
from .supply import Planner, Supply


def from_numpyro(
    model: Callable[..., Any], /, *args: Any, **kwargs: Any
) -> tuple[Callable[[dict[str, Any]], Any], "ModelPrior"]:
    """`(log_likelihood, prior)` of `model(*args, **kwargs)`, for `am.evidence`.

    Points are dicts of the latent sites. Observed sites and factors make the likelihood.
    """
    checks.function("model", model)
    handlers = optional("numpyro.handlers", "am.from_numpyro")

    def sites(substitute: Any) -> dict[str, Any]:
        # The seed lets a site that was not substituted run, so that it can be refused by name.
        seeded = handlers.seed(substitute(model), 0)
        return handlers.trace(seeded).get_trace(*args, **kwargs)

    def log_likelihood(point: dict[str, Any]) -> Any:
        total = jnp.zeros((), arrays.real())
        for site in sites(lambda model: handlers.substitute(model, point)).values():
            if site["type"] == "sample" and site["is_observed"]:
                scale = 1 if site["scale"] is None else site["scale"]
                total += jnp.sum(scale * site["fn"].log_prob(site["value"]))
        return total

    prior = ModelPrior(sites)
    prior.plan()
    return log_likelihood, prior


class ModelPrior:
    """The latent sites of a model, each drawn from standard normals given its parents."""

    def __init__(self, sites: Callable[[Any], dict[str, Any]]) -> None:
        self._sites = sites

    def __repr__(self) -> str:
        return f"ModelPrior({', '.join(self.plan()[1])})"

    def plan(self) -> tuple[Planner, dict[str, Span]]:
        """Run the model with only its latent sites traced, to see which parameters are constant."""
        found: list[Any] = []

        def run(unknown: Any) -> None:
            with jax.ensure_compile_time_eval():
                found.extend([planner := Planner(unknown), self._draw(planner)[1]])

        jax.eval_shape(run, np.zeros((), arrays.real()))
        if not found[1]:
            raise ValueError("The model has no latent site, so its evidence is its likelihood.")
        return found[0], found[1]

    def space(self, name: str, farthest: float) -> MappedSpace:
        planner, spans = self.plan()
        check_size(planner.taken)

        def finish(x: Any) -> Made:
            supply = Supply(x, planner.constancy)
            return Made(self._draw(supply)[0], supply.log_ratio)

        return MappedSpace(planner.entries(), farthest, finish, spans, name=name)

    def _draw(self, supply: Supply) -> tuple[dict[str, Any], dict[str, Span]]:
        from numpyro.primitives import Messenger

        from .numpyro_sites import draw

        values, spans = {}, {}

        class Drawing(Messenger):
            def process_message(self, site: dict[str, Any]) -> None:
                name, first = site.get("name", ""), supply.taken
                if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
                    raise _refusal(name, "it subsamples; drop subsample_size")
                if site["type"] != "sample" or site["value"] is not None:
                    return
                if site["scale"] is not None:
                    raise _refusal(name, "its prior is scaled; scale only observed sites")
                try:
                    value = draw(
                        site["fn"], site["fn"].shape(site["kwargs"]["sample_shape"]), supply
                    )
                except NotImplementedError as error:
                    raise _refusal(name, str(error)) from None
                site["value"] = values[name] = value
                spans[name] = Span(range(first, supply.taken), value.shape)

        for name, site in self._sites(Drawing).items():
            is_latent = site["type"] == "sample" and not site["is_observed"]
            if is_latent and name not in values:
                raise _refusal(
                    name,
                    "it is inside scan or cond, or was given a value; sample its noise in a plate "
                    "beforehand, or observe it with handlers.condition",
                )
        return values, spans


def _refusal(name: Any, reason: str) -> ValueError:
    return ValueError(f"am.from_numpyro cannot handle the site {name!r}: {reason}.")
