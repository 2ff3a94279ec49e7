"""vegas, OpenTURNS and SciPy's Sobol, each with a vectorised NumPy integrand.

Each returns (estimate, standard error or NaN, evaluations). They come from the `peers` extra.
"""

import math
import warnings

import numpy as np
from scipy import special
from scipy.stats import qmc


def sobol(case, seed, budget):
    """One scrambled sequence, whose length is a power of two. It has no error bar."""
    low, high = np.array(case.inputs, float).T
    unit = qmc.Sobol(len(low), seed=seed).random_base2(round(math.log2(budget)))
    values = case.function(np, (low + (high - low) * unit).T)
    return values.mean() * np.prod(high - low), math.nan, len(unit)


def vegas(case, seed, budget):
    """As its tutorial advises: ten adapting iterations discarded, then large ones kept."""
    import vegas

    calls = 0

    @vegas.rbatchintegrand
    def integrand(x):
        nonlocal calls
        calls += x.shape[1]
        if case.task == "integrate":
            return case.function(np, x)
        return 1.0 * (case.function(np, _from_unit(case.inputs, x)) <= 0)

    bounds = case.inputs if case.task == "integrate" else [(0, 1)] * len(case.inputs)
    integrator = vegas.Integrator(bounds, ran_array_generator=np.random.default_rng(seed).random)
    integrator(integrand, nitn=10, neval=budget // 40)
    result = integrator(integrand, nitn=2, neval=3 * budget // 8)
    return result.mean, result.sdev, calls


def _from_unit(marginals, unit):
    """Closed forms, because scipy.stats's own `ppf` would slow vegas down."""
    x = np.empty_like(unit)
    for i, (name, parameters) in enumerate(map(_parameters, marginals)):
        a, b = parameters
        if name in ("Normal", "LogNormal"):
            x[i] = a + b * special.ndtri(unit[i])
            x[i] = np.exp(x[i]) if name == "LogNormal" else x[i]
        else:
            x[i] = a + (b - a) * unit[i] if name == "Uniform" else -np.log1p(-unit[i]) / a
    return x


def _parameters(dist):
    """The OpenTURNS name and parameters of one of the suites' marginals."""
    name = dist.dist.name
    if name == "lomax":
        return "Pareto", (1.0, dist.args[0], -1.0)
    if name == "lognorm":
        return "LogNormal", (math.log(dist.kwds["scale"]), dist.args[0])
    loc, scale = (*dist.args, *(0.0, 1.0)[len(dist.args) :])
    return {
        "norm": ("Normal", (loc, scale)),
        "uniform": ("Uniform", (loc, loc + scale)),
        "expon": ("Exponential", (1 / scale, loc)),
    }[name]


def _openturns(case, seed, configure):
    import openturns as ot

    ot.RandomGenerator.SetSeed(seed)
    ot.Log.Show(ot.Log.NONE)
    calls, batched = 0, case.batched()

    def model(sample):
        nonlocal calls
        calls += len(sample)
        if calls > 20 * case.budget:
            raise RuntimeError("far over budget")
        return np.asarray(batched(np.asarray(sample)))[:, None]

    if isinstance(case.inputs, list):
        marginals = [getattr(ot, name)(*values) for name, values in map(_parameters, case.inputs)]
        inputs = ot.JointDistribution(marginals)
    else:
        inputs = ot.Normal(case.inputs.dim)
    function = ot.PythonFunction(inputs.getDimension(), 1, func_sample=model)
    output = ot.CompositeRandomVector(function, ot.RandomVector(inputs))
    algorithm = configure(ot, ot.ThresholdEvent(output, ot.LessOrEqual(), 0.0))
    algorithm.setMaximumCoefficientOfVariation(0.0)
    algorithm.run()
    result = algorithm.getResult()
    return result.getProbabilityEstimate(), result.getStandardDeviation(), calls


def _in_blocks(algorithm, samples):
    algorithm.setBlockSize(100 * round(samples / 200))
    algorithm.setMaximumOuterSampling(2)
    return algorithm


def subset(case, seed, budget):
    """OpenTURNS's subset sampling. It is told the number of levels, to spend the same budget."""
    levels = max(math.ceil(-math.log10(case.truth)), 1)

    def configure(ot, event):
        algorithm = ot.SubsetSampling(event)
        algorithm.setConditionalProbability(0.1)
        return _in_blocks(algorithm, budget / levels)

    return _openturns(case, seed, configure)


def cross_entropy(case, seed, budget):
    """OpenTURNS's cross-entropy sampling in standard space, with its default quantile."""
    levels = max(math.ceil(-math.log10(case.truth)) + 1, 2)
    sampler = lambda ot, event: ot.StandardSpaceCrossEntropyImportanceSampling(event, 0.3)
    return _openturns(case, seed, lambda ot, event: _in_blocks(sampler(ot, event), budget / levels))


def plain(case, seed, budget):
    """Independent standard normal inputs, for the expectations that OpenTURNS has no method for."""
    rng, batched = np.random.default_rng(seed), case.batched()
    values = [batched(rng.standard_normal((1000, case.inputs.dim))) for _ in range(budget // 1000)]
    return np.mean(values), np.std(values) / math.sqrt(budget), budget


def attempt(peer, case, seed, budget):
    """A run that raises counts as an estimate of zero."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        try:
            return peer(case, seed, budget)
        except (RuntimeError, TypeError, ValueError, ZeroDivisionError):
            return 0.0, math.nan, budget


def rms_error(case, runs):
    value, stderr, _ = np.array(runs).T
    miss = np.abs(value - case.truth)
    if len(runs) < 5:
        # So few seeds say little, so a peer's own error bar stands wherever it looks right.
        miss = np.where(miss < 3 * stderr, stderr, miss)
    return np.sqrt(np.mean(miss**2)) / abs(case.truth)


PEERS = {
    "integrate": {"vegas": vegas, "Sobol": sobol},
    "probability": {"subset": subset, "cross-entropy": cross_entropy, "vegas": vegas},
}
