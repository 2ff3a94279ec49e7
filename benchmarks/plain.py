"""The paper's method written the plain way: `vmap` of `scan`, `jax.random` and `jnp.linalg`."""

import functools

import jax
import jax.numpy as jnp

import adamc_jax as am

ASIAN, QUADRILATERAL = am.problems.asian(), am.problems.quadrilateral()


def _chains(step, theta0, key, chains, steps):
    def chain(key):
        def body(carry, n):
            theta, total = carry
            theta, w = step(theta, jax.random.fold_in(key, n), n + 1.0)
            return (theta, total + w), None

        (_, total), _ = jax.lax.scan(body, (theta0, jnp.zeros(())), jnp.arange(steps))
        return total / steps

    return jax.vmap(chain)(jax.random.split(key, chains))


@functools.partial(jax.jit, static_argnums=(1, 2))
def asian(key, chains, steps):
    def step(theta, key, n):
        x = theta + jax.random.normal(key, theta.shape)
        w = ASIAN.phi(x) * jnp.exp(theta @ theta / 2 - x @ theta)
        theta -= ASIAN.paper_method.C / jnp.sqrt(n) * (theta - x) * w**2
        return jnp.clip(theta, -0.5, 0.5), w

    return _chains(step, jnp.zeros(64), key, chains, steps)


@functools.partial(jax.jit, static_argnums=(1, 2))
def quadrilateral(key, chains, steps):
    def step(theta, key, n):
        m, precision = theta
        covariance = jnp.linalg.inv(precision)
        mean, root = covariance @ m, jnp.linalg.cholesky(covariance)
        z = jax.random.normal(key, (2,))
        x = mean + root @ z
        w = QUADRILATERAL.phi(x) * 2 * jnp.pi * root[0, 0] * root[1, 1] * jnp.exp(z @ z / 2)
        size = QUADRILATERAL.paper_method.C / jnp.sqrt(n) * w**2
        moved = precision - size / 2 * (jnp.outer(x, x) - jnp.outer(mean, mean) - covariance)
        values, vectors = jnp.linalg.eigh(moved)
        projected = (vectors * jnp.clip(values, 1, 50)) @ vectors.T
        return (jnp.clip(m - size * (mean - x), 0, 25), projected), w

    theta0 = tuple(jnp.array(part.tolist()) for part in QUADRILATERAL.theta0)
    return _chains(step, theta0, key, chains, steps)
