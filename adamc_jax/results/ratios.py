"""Self-normalised estimates: each output over the last, with errors by the delta method."""

from typing import Any

import numpy as np

ROUNDINGS = 16
"""The delta method takes a difference of variances, which is uncertain by about so many."""


def over_last(summary: Any, chain_covariance: Any, samples: Any, eps: float, xp: Any) -> Any:
    """A `Summary` of the ratios. `chain_covariance` is that of each chain's own means."""

    def divided(values: Any, covariance: Any) -> tuple[Any, Any]:
        constant = values[..., -1:]
        ratios = values[..., :-1] / constant
        own, shared = covariance[..., :-1, :-1], covariance[..., :-1, -1:] * ratios[..., None, :]
        last = covariance[..., -1:, -1:] * ratios[..., None] * ratios[..., None, :]
        eye = np.eye(ratios.shape[-1], dtype=ratios.dtype)
        matrix = (
            own - shared - shared.swapaxes(-1, -2) + last + eye * ROUNDINGS * eps * (own + last)
        )
        return ratios, matrix / constant[..., None] ** 2 + eye * (4 * eps * ratios[..., None]) ** 2

    def errors(covariance: Any) -> Any:
        return xp.sqrt(abs(covariance.diagonal(0, -2, -1)))

    def worst(field: Any) -> Any:
        return xp.where(abs(field[-1:]) > abs(field[:-1]), field[-1:], field[:-1])

    # A chain that has yet to see any mass has no ratio. The pooled one does not rest on it.
    has_mass = summary.chain_values[:, -1:] != 0
    chain_values, chain_covariance = divided(
        xp.where(has_mass, summary.chain_values, np.eye(len(summary.value), dtype=np.int8)[-1]),
        chain_covariance,
    )
    value, covariance = divided(summary.value, summary.covariance)
    return summary._replace(
        exponent=summary.exponent[:-1] - summary.exponent[-1],
        value=value,
        stderr=errors(covariance),
        sample_variance=(errors(chain_covariance) ** 2).mean(0) * samples / len(chain_values),
        chain_values=chain_values,
        chain_stderr=errors(chain_covariance),
        ess=xp.minimum(summary.ess[:-1], summary.ess[-1]),
        pareto_k=xp.maximum(summary.pareto_k[:-1], summary.pareto_k[-1]),
        top_share=worst(summary.top_share),
        disagreement=xp.maximum(summary.disagreement[:-1], summary.disagreement[-1]),
        drift=worst(summary.drift),
        covariance=covariance,
        magnitude=summary.magnitude[:-1] / summary.value[-1],
    )
