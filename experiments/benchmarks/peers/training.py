"""A training step through 4D-Var in jitted JAX, by the implicit function theorem."""

from __future__ import annotations

import functools

import numpy as np

from experiments.benchmarks.peers import networks
from experiments.benchmarks.peers.incremental import _jax

#: The backward pass of torchda solves as far as this.
ADJOINT_TOLERANCE = np.finfo(float).eps ** 0.5


def conjugate_gradient(product, rhs, tolerance):
    jax, jnp = _jax()

    def iterate(state):
        step, r, direction, energy = state
        image = product(direction)
        length = energy / (direction @ image)
        r = r - length * image
        return step + length * direction, r, r + r @ r / energy * direction, r @ r

    start, limit = (jnp.zeros_like(rhs), rhs, rhs, rhs @ rhs), tolerance**2 * (rhs @ rhs)
    return jax.lax.while_loop(lambda state: state[3] > limit, iterate, start)[0]


def minimum(residual, z, inner, gtol):
    """Gauss-Newton steps from ``z``, until the gradient is no longer than ``gtol``."""
    jax, jnp = _jax()

    def iterate(state):
        z, _, count = state
        value, push = jax.linearize(residual, z)
        pull = jax.linear_transpose(push, z)
        gradient = pull(value)[0] + z
        going = gradient @ gradient > gtol**2
        rhs = jnp.where(going, -gradient, 0)
        return z + conjugate_gradient(lambda v: pull(push(v))[0] + v, rhs, inner), going, count + 1

    return jax.lax.while_loop(lambda state: state[1] & (state[2] < 500), iterate, (z, True, 0))[0]


def training_step(model, data, std, inner, gtol, layout):
    """Return a function that gives the gradient of the loss, by weights as in ``weights_of``.

    ``data`` is the members' first guesses, backgrounds, observed values and true final states.
    """
    jax, jnp = _jax()

    def member(weights, guess, background, values, target):
        def residual(z, weights=weights):
            return networks.misfit(networks.hybrid(model, weights), z, background, values, std)

        def cost(z, weights):
            return (jnp.sum(residual(z, weights) ** 2) + z @ z) / 2

        def loss(z, weights):
            step, start = networks.hybrid(model, weights), background + std * z
            end = jax.lax.scan(lambda x, _: (step(x), None), start, length=2 * len(values))[0]
            return jnp.sum((end - target) ** 2)

        z = minimum(residual, (guess - background) / std, inner, gtol)
        rhs, direct = jax.grad(loss, (0, 1))(z, weights)
        hessian = jax.linearize(lambda z: jax.grad(cost)(z, weights), z)[1]
        adjoint = conjugate_gradient(hessian, rhs, ADJOINT_TOLERANCE)
        mixed = jax.jvp(lambda z: jax.grad(cost, 1)(z, weights), (z,), (adjoint,))[1]
        return jax.tree.map(jnp.subtract, direct, mixed)

    @jax.jit
    def gradient(weights, *data):
        each = networks.over_members(functools.partial(member, weights), layout)(*data)
        return jax.tree.map(lambda g: g.mean(0), each)

    arguments = jax.tree.map(jnp.asarray, (networks.weights_of(model.correction), *data))
    return lambda: np.concatenate([np.ravel(g) for g in jax.tree.leaves(gradient(*arguments))])
