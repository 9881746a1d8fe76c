"""Incremental 4D-Var in JAX, and L-BFGS on a cost written in plain PyTorch."""

from __future__ import annotations

import functools

import numpy as np
import torch


class _Reached(Exception):
    pass


def lbfgs(model, background, values, variance, target, history, search):
    """Return the cost and the evaluations with which L-BFGS first reaches ``target``.

    B is the identity, and every second variable is observed at every second step.
    """
    x0 = background.clone().requires_grad_()
    optimizer = torch.optim.LBFGS([x0], max_iter=200, history_size=history, line_search_fn=search)
    costs = []

    def closure():
        x, cost = x0, 0.5 * (x0 - background).square().sum()
        for observed in values:
            x = model(model(x))
            cost = cost + 0.5 / variance * (x[::2] - observed).square().sum()
        costs.append(cost.item())
        if costs[-1] <= target:
            raise _Reached
        (x0.grad,) = torch.autograd.grad(cost, x0)
        return cost.detach()

    try:
        optimizer.step(closure)
    except _Reached:
        return costs[-1], len(costs)
    return np.inf, len(costs)


def _jax():
    import jax

    jax.config.update("jax_enable_x64", True)
    return jax, jax.numpy


def incremental(residual, prior, tolerance, loops, gtol=0.0):
    """Return a function from a member's start and data to its result and inner iterations."""
    jax, jnp = _jax()

    def outer(state, data):
        z, loop, total, _ = state
        value, push = jax.linearize(lambda z: residual(z, data), z)
        pull = jax.linear_transpose(push, z)
        rhs = -(pull(value)[0] + prior * z)
        first = rhs @ rhs
        done = first <= gtol**2

        def inner(state):
            step, r, direction, energy, count = state
            image = pull(push(direction))[0] + prior * direction
            length = energy / (direction @ image)
            r = r - length * image
            new = r @ r
            return step + length * direction, r, r + new / energy * direction, new, count + 1

        step, *_, count = jax.lax.while_loop(
            lambda state: ~done & (state[3] >= tolerance**2 * first),
            inner,
            (jnp.zeros_like(z), rhs, rhs, first, 0),
        )
        return z + step, loop + 1, total + count, done

    def solve(z, data):
        z, _, total, _ = jax.lax.while_loop(
            lambda state: (state[1] < loops) & ~state[3],
            lambda state: outer(state, data),
            (z, 0, 0, False),
        )
        return z, total

    return solve


def lorenz96(background, values, variance, dt, tolerance, loops):
    """Return a function that solves the problem of ``lbfgs``, and gives x0 and inner iterations."""
    jax, jnp = _jax()

    def tendency(x):
        # On a long ring, slices of one padded copy beat both roll and index arrays.
        padded = jnp.concatenate([x[-2:], x, x[:1]])
        return (padded[3:] - padded[:-3]) * padded[1:-2] - x + 8

    def step(x):
        k1 = tendency(x)
        k2 = tendency(x + dt / 2 * k1)
        k3 = tendency(x + dt / 2 * k2)
        return x + dt / 6 * (k1 + 2 * (k2 + k3) + tendency(x + dt * k3))

    def residual(z, data):
        states = jax.lax.scan(lambda x, _: (y := step(x), y[::2]), data[0] + z, length=8)[1]
        return (states[1::2] - data[1]) / variance**0.5

    solve = jax.jit(incremental(residual, 1.0, tolerance, loops))
    data = jnp.asarray(background.numpy()), jnp.asarray(values.numpy())

    def run():
        z, count = solve(jnp.zeros_like(data[0]), data)
        return np.array(z + data[0]), int(count)

    return run


def shallow_water(model, guess, values, tolerance, gtol, loops):
    """Return functions, by name, that each solve all members in one of the ways that JAX has."""
    jax, jnp = _jax()
    n, bed, ratio = model.points, model.bed.numpy(), model.dt / model.dx
    new, old = model.off_centering * ratio, (1 - model.off_centering) * ratio
    helmholtz = 1 + 4 * new**2 * model.reference * np.sin(np.pi * np.arange(n // 2 + 1) / n) ** 2
    # At this size a product with the inverse beats a pair of FFTs.
    matrix = np.fft.irfft(np.fft.rfft(np.eye(n)) / helmholtz)

    def ahead(f):
        return jnp.roll(f, -1) - f

    def behind(f):
        return f - jnp.roll(f, 1)

    # In JAX, indices beat the fixed stencil that our model uses.
    def upstream(f, shift):
        back = jax.lax.stop_gradient(jnp.ceil(shift))
        t, cell = back - shift, np.arange(n) - back.astype(int)
        a, b, c, d = (f.at[(cell + k) % n].get(mode="promise_in_bounds") for k in range(-1, 3))
        cubic = d - a + 3 * (b - c)
        return b + 0.5 * t * (c - a + t * (2 * a - 5 * b + 4 * c - d + t * cubic))

    def step(x, _):
        u, phi = x[:n], x[n:]
        q, at_u, at_phi = jnp.log(phi), ratio * u, ratio * (u + jnp.roll(u, 1)) / 2
        known = upstream(u - old * ahead(phi + bed), upstream(at_u, at_u / 2))
        target = upstream(q - old * behind(u), upstream(at_phi, at_phi / 2))
        for _ in range(4):
            q = q - (q + new * behind(known - new * ahead(phi + bed)) - target) @ matrix
            phi = jnp.exp(q)
        x = jnp.concatenate([known - new * ahead(phi + bed), phi])
        return x, x

    def residual(z, data):
        return jnp.concatenate([z[None], jax.lax.scan(step, z, length=len(data) - 1)[1]]) - data

    start, data = jnp.asarray(guess.numpy()), jnp.asarray(values.numpy())
    member = functools.partial(incremental(residual, 0.0, tolerance, loops, gtol), start)
    forms = {"lax.map": functools.partial(jax.lax.map, member), "vmap": jax.vmap(member)}
    return {
        name: functools.partial(lambda whole: tuple(map(np.array, whole(data))), jax.jit(form))
        for name, form in forms.items()
    }
