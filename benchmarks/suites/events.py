"""First passages, series systems, networks and options, in up to 10,000 dimensions.

The models follow the literature named beside each, with many parameters of our own. Each truth is
for the model as coded here, and was computed without this library by the method given.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy import optimize, stats

import adamc_jax as am

from .case import Case
from .reliability import lognormal


def path(move, start, inputs):
    """The first entry of the state after each input."""

    def step(state, drawn):
        state = move(*state, drawn)
        return state, state[0]

    return lax.scan(step, tuple(jnp.full((), x, inputs.dtype) for x in start), inputs)[1]


def oscillator(xp, noise):
    """Au and Beck (2001). Truth: sampling from the union of its half-spaces."""
    frequency, damping, dt = 7.85, 0.02, 0.02
    damped, decay = frequency * math.sqrt(1 - damping**2), math.exp(-damping * frequency * dt)
    kick = math.sqrt(2 * math.pi * dt) * decay * math.sin(damped * dt) / damped
    swing = 2 * decay * math.cos(damped * dt)
    move = lambda now, last, e: (swing * now - decay**2 * last + kick * e, now)
    return 2 - jnp.abs(path(move, (0, 0), noise)).max()


def duffing(xp, noise):
    """After Koo, Der Kiureghian and Fujimura (2005). Truth: a transition-kernel recursion."""
    dt = 0.04

    def move(now, last, e):
        force = math.sqrt(2 * math.pi / dt) * e - 4 * math.pi**2 * (now + now**3)
        coasting = now + (1 - 0.2 * math.pi * dt) * (now - last)
        return jnp.clip(coasting + force * dt**2, -4, 4), now

    return 1.3 - jnp.abs(path(move, (0, 0), noise)).max()


_lags = np.subtract.outer(np.arange(100), np.arange(100))
AUTOREGRESSION = np.tril(0.9 ** np.abs(_lags)) * np.append(1, np.full(99, math.sqrt(0.19)))


def excursion(xp, noise):
    """A stationary AR(1) process reaches 5. Truth: a transition-kernel recursion."""
    return 5 - xp.max(AUTOREGRESSION @ noise, axis=0)


def exponential_field(places, rate, terms):
    """Karhunen-Loève modes on (0, 1), scaled by the roots of their eigenvalues."""
    condition = lambda w, k: w - 2 * math.atan2(rate, w) - k * math.pi
    w = np.array([optimize.brentq(condition, 0, (k + 1) * math.pi, (k,)) for k in range(terms)])
    angles, squares = np.outer(places, w), w**2 + rate**2
    modes = w * np.cos(angles) + rate * np.sin(angles)
    return modes * np.sqrt(2 * rate / squares / (squares / 2 + rate))


MIDPOINTS = np.linspace(0, 1, 1025)[1::2]
LOG_FIELD = math.sqrt(math.log(1.01)) * exponential_field(MIDPOINTS, 100, 150)


def diffusion(xp, z):
    """Ullmann and Papaioannou (2015). Truth: line sampling."""
    return 0.535 - math.sqrt(1.01) * (1 - MIDPOINTS) @ xp.exp(-LOG_FIELD @ z) / len(MIDPOINTS)


def piecewise(xp, x):
    """Breitung (2019): the main mode's margin is flat at first, and a decoy's is steep."""
    main = xp.minimum(0.85 - x[0] / 10, 4 - x[0])
    return xp.minimum(main, xp.maximum(0.5 - x[1] / 10, 2.3 - x[1]))


def peak_force(x):
    """In the secondary spring of Der Kiureghian and De Stefano's (1991) two oscillators."""
    mass, small_mass, spring, small_spring, damping, small_damping, intensity = x[:7]
    first, second = (spring / mass) ** 0.5, (small_spring / small_mass) ** 0.5
    mean, mean_damping = (first + second) / 2, (damping + small_damping) / 2
    detuning = 4 * mean_damping**2 + ((first - second) / mean) ** 2
    below = damping * small_damping * detuning + small_mass / mass * mean_damping**2
    above = math.pi * intensity * first * (damping * first**3 + small_damping * second**3)
    return 0.75 * small_spring * (above / (below * second**3 * mean**4)) ** 0.5


_TWO_DOF = zip(
    (1.5, 0.01, 1, 0.01, 0.05, 0.02, 100, 27.5),
    (0.1, 0.1, 0.2, 0.2, 0.4, 0.5, 0.1, 0.1),
    strict=True,
)
TWO_DOF = [lognormal(mean, mean * variation) for mean, variation in _TWO_DOF]


def network(links, source, sink):
    """The strength of the weakest link on the best path, as a function of all the strengths."""
    ends = np.array(links)
    nodes = ends.max() + 1
    touching = [np.flatnonzero((ends == node).any(1)) for node in range(nodes)]
    own = np.array([np.resize(row, max(map(len, touching))) for row in touching])
    neighbours = ends.sum(1)[own] - np.arange(nodes)[:, None]

    def widest(strength):
        spread = lambda _, best: jnp.maximum(
            best, jnp.minimum(best[neighbours], strength[own]).max(1)
        )
        start = jnp.full(nodes, -99, strength.dtype).at[source].set(99)
        return lax.fori_loop(1, nodes, spread, start)[sink]

    return widest


DODECAHEDRON = [
    link
    for i in range(10)
    for link in ((i, (i + 1) % 10), (i, i + 10), (i + 10, (i + 2) % 10 + 10))
]


def dodecahedron(xp, strength):
    """Botev, L'Ecuyer, Rubino, Simard and Tuffin (2013). Truth: exact enumeration."""
    return network(DODECAHEDRON, 0, 5)(strength) - stats.norm.ppf(0.01)


def tandem(xp, uniforms):
    """Parekh and Walrand (1989): two queues hold 12 before they empty. Truth: exact recursion."""

    def move(total, first, u):
        arrives, leaves = (u < 0.1) & (total > 0), (u >= 0.55) & (total > first)
        passes = (u >= 0.1) & (u < 0.55) & (first > 0)
        return total + arrives - leaves, first + arrives - passes

    return 11.5 - path(move, (1, 1), uniforms).max()


def ruin(xp, x):
    """Cramér and Lundberg's model, over 100 claims. Truth: Siegmund's exponential tilt."""
    claims, waits = x[:100], x[100:]
    return xp.min(30 + xp.cumsum(1.5 * waits - claims, axis=0), axis=0)


_obligor = np.arange(1000)
DEFAULTS_AT = stats.norm.isf((1 + np.sin(0.016 * np.pi * (_obligor + 1))) / 100)
EXPOSURES = np.linspace(1, 100, 1000)


def credit_loss(z):
    """Glasserman and Li's (2005) 21 factors. Truth: sampling with shifted factors."""
    sectors = z[1:11][:, None, None] + z[11:21][None, :, None]
    worth = 0.8 * z[0] + 0.4 * sectors + 0.2 * z[21:].reshape(10, 10, 10)
    return EXPOSURES @ (worth.ravel() > DEFAULTS_AT)


def credit(xp, z):
    return 4e4 - credit_loss(z)


def down_and_in(xp, z):
    """After Boyle, Broadie and Glasserman (1997). Truth: a transition-kernel recursion."""
    prices = 100 * xp.exp(xp.cumsum(0.03 / 250 + 0.2 * z / math.sqrt(250), axis=0))
    return xp.where(xp.min(prices, axis=0) < 75, xp.maximum(prices[-1] - 105, 0), 0) / math.e**0.05


def heston(xp, z):
    """Broadie and Kaya's (2006) parameters. Truth: conditional Black-Scholes on Sobol points."""
    dt, rate = 1 / 64, 0.0319

    def move(log_price, variance, e):
        live = variance > 0
        used = variance * live
        step = live * jnp.sqrt(jnp.where(live, variance, 1) * dt)
        shock = math.sqrt(0.51) * e[1] - 0.7 * e[0]
        pull = 6.21 * (0.019 - used) * dt
        return log_price + (rate - used / 2) * dt + step * shock, variance + pull + 0.61 * step * e[
            0
        ]

    end = path(move, (0, 0.010201), z.reshape(64, 2))[-1]
    return 100 * math.exp(-rate) * jnp.maximum(jnp.expm1(end), 0)


_IN_JAX = (oscillator, duffing, dodecahedron, tandem, credit, heston)


def case(name, function, inputs, truth, truth_error=0.0, task="probability"):
    inputs = am.StandardNormal(inputs) if isinstance(inputs, int) else inputs
    return Case(name, task, function, inputs, truth, 10**5, truth_error, function not in _IN_JAX)


CASES = [
    case("oscillator-1501", oscillator, 1501, 1.23321e-4, 2.3e-3),
    case("duffing-250", duffing, 250, 5.442421937e-5),
    case("ar1-100", excursion, 100, 2.103974657e-5),
    case("diffusion-150", diffusion, 150, 1.57599e-4, 1e-3),
    case("breitung-piecewise", piecewise, 2, 3.195788433e-5),
    # Asmussen and Kroese (2006). Truth: their conditional estimator.
    case("pareto-sum-10", lambda xp, x: 1e4 - x.sum(0), [stats.lomax(1.5)] * 10, 1.002544176e-5),
    # Truth: conditional sampling.
    case("two-dof-8", lambda xp, x: x[7] - peak_force(x), TWO_DOF, 3.78482e-7, 2.7e-4),
    case("dodecahedron-latent", dodecahedron, 30, 2.061891098e-6),
    case("tandem-queue-100", tandem, [stats.uniform()] * 100, 5.945123342e-7),
    case("ruin-200", ruin, [stats.expon()] * 200, 2.72537e-5, 3.3e-4),
    case("credit-gauss-1021", credit, 1021, 7.34682e-5, 2.4e-3),
    case("orthant-50", lambda xp, z: xp.max(z, axis=0), 50, 2.0**-50),
    case("down-and-in-250", down_and_in, 250, 4.420991588e-3, task="expectation"),
    case("heston-128", heston, 128, 6.81216, 9e-5, task="expectation"),
    Case(
        "one-of-10000",
        "probability",
        lambda xp, z: 4 - z[0],
        am.StandardNormal(10**4),
        stats.norm.sf(4),
        10**4,
    ),
]
