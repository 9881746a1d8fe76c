"""Incremental 4D-Var in jitted JAX, on twins of the torch models of the ``networks`` benchmark."""

from __future__ import annotations

import functools

import numpy as np
from torch import nn

import torchda as da
from experiments.benchmarks.peers.incremental import _jax


def _rk4(tendency, h):
    def step(x):
        k1 = tendency(x)
        k2 = tendency(x + h / 2 * k1)
        k3 = tendency(x + h / 2 * k2)
        return x + h / 6 * (k1 + 2 * (k2 + k3) + tendency(x + h * k3))

    return step


def weights_of(network):
    """Return each layer's matrix and bias. That of a convolution is ``(taps * in, out)``."""
    layers = [layer for layer in network if isinstance(layer, nn.Linear | nn.Conv1d)]
    arrays = [(layer.weight.detach().numpy(), layer.bias.detach().numpy()) for layer in layers]
    return [(np.ascontiguousarray(w.T.reshape(-1, len(w))), b) for w, b in arrays]


def hybrid(model, weights=None):
    """Lorenz-96 with index arrays, and a matrix product for each layer."""
    jax, jnp = _jax()
    n, network = model.physics.n, model.correction
    ring = np.arange(n)
    activations = {nn.Tanh: jnp.tanh, nn.ReLU: jax.nn.relu, nn.SiLU: jax.nn.silu}
    activations[nn.GELU] = functools.partial(jax.nn.gelu, approximate=False)

    def correction(x):
        layers = iter(weights or weights_of(network))
        for layer in network:
            if isinstance(layer, nn.Conv1d):
                taps = np.arange(layer.kernel_size[0]) - layer.padding[0]
                x = x.reshape(n, -1)[(ring[:, None] + taps) % n].reshape(n, -1)
            if isinstance(layer, nn.Linear | nn.Conv1d):
                matrix, bias = next(layers)
                x = x @ matrix + bias
            elif type(layer) in activations:
                x = activations[type(layer)](x)
        return x.reshape(n)

    def tendency(x):
        return (x[(ring + 1) % n] - x[(ring - 2) % n]) * x[(ring - 1) % n] - x + 8 + correction(x)

    return _rk4(tendency, model.dt)


def kuramoto_sivashinsky(model):
    fft, n = _jax()[1].fft, model.n
    whole, half, stage, first, middle, last = model.coefficients.numpy()
    derivative = -0.5j * model.wavenumbers.numpy()

    def advection(modes):
        return derivative * fft.rfft(fft.irfft(modes, n) ** 2)

    def step(x):
        v, at_start = fft.rfft(x), derivative * fft.rfft(x**2)
        a = half * v + stage * at_start
        at_a = advection(a)
        at_b = advection(half * v + stage * at_a)
        at_c = advection(half * a + stage * (2 * at_b - at_start))
        return fft.irfft(whole * v + first * at_start + middle * (at_a + at_b) + last * at_c, n)

    return step


def vorticity(model):
    jnp, shape = _jax()[1], (model.n, model.n)
    kx, ky, kept = model.kx.numpy(), model.ky.numpy(), model.kept.numpy()
    inverse = kept / np.maximum(kx**2 + ky**2, 1)
    to_velocity = np.stack([1j * ky * inverse, -1j * kx * inverse])
    stretch, shear = kept * kx * ky, kept * (kx**2 - ky**2)
    damping = model.viscosity.item() * (kx**2 + ky**2)

    def tendency(modes):
        u, v = jnp.fft.irfft2(to_velocity * modes, shape)
        normal, cross = jnp.fft.rfft2(jnp.stack([v * v - u * u, u * v]))
        return stretch * normal + shear * cross - damping * modes

    step = _rk4(tendency, model.dt)
    return lambda x: jnp.fft.irfft2(step(jnp.fft.rfft2(x.reshape(shape))), shape).ravel()


STEPS = {
    da.Hybrid: hybrid,
    da.models.KuramotoSivashinsky: kuramoto_sivashinsky,
    da.models.Vorticity: vorticity,
}


def misfit(step, z, background, values, std):
    """Every second variable is observed at every second step. B and R are both ``std``²."""
    run = _jax()[0].lax.scan
    states = run(lambda x, _: (y := step(x), y[::2]), background + std * z, length=2 * len(values))[
        1
    ]
    return (states[1::2] - values) / std


def over_members(solve, layout):
    jax = _jax()[0]
    if layout == "vmap":
        return jax.vmap(solve)
    return lambda *rows: jax.lax.map(lambda row: solve(*row), rows)


def conjugate_gradient(product, rhs, iterations):
    jax, jnp = _jax()

    def iterate(state, _):
        step, r, direction, energy = state
        image = product(direction)
        length = energy / (direction @ image)
        r = r - length * image
        return (step + length * direction, r, r + r @ r / energy * direction, r @ r), None

    return jax.lax.scan(iterate, (jnp.zeros_like(rhs), rhs, rhs, rhs @ rhs), length=iterations)[0][
        0
    ]


def minimum(residual, n, outer, inner):
    jax, jnp = _jax()

    def iterate(z, _):
        value, push = jax.linearize(residual, z)
        pull = jax.linear_transpose(push, z)
        rhs = -(pull(value)[0] + z)
        return z + conjugate_gradient(lambda v: pull(push(v))[0] + v, rhs, inner), None

    return jax.lax.scan(iterate, jnp.zeros(n), length=outer)[0]


def incremental(model, background, values, std, outer, inner, layout):
    """Return a function that solves every member, and gives their final costs."""
    jax, jnp = _jax()
    step = STEPS[type(model)](model)

    def solve(background, values):
        residual = functools.partial(misfit, step, background=background, values=values, std=std)
        z = minimum(residual, len(background), outer, inner)
        return (jnp.sum(residual(z) ** 2) + z @ z) / 2

    run, data = jax.jit(over_members(solve, layout)), (jnp.asarray(background), jnp.asarray(values))
    return lambda: np.asarray(run(*data))
