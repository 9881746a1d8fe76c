"""Inputs and members' own parameters through the steps that bind or differentiate a model anew."""

import functools

import numpy as np
import pytest
import torch

import torchda as da

RANDOM = np.random.default_rng(0)
RAIN, AREA = RANDOM.uniform(0, 2, (3, 8, 1)), np.array([1.0, 2.0, 3.0])
KEEP, VALUES = np.array([0.9, 0.5, -0.7]), RANDOM.normal(3, 1, (3, 4, 2))


class Store(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.loss = torch.nn.Parameter(torch.tensor(0.1))
        self.register_buffer("keep", torch.tensor(5.0))
        self.register_buffer("area", torch.tensor(5.0))

    def forward(self, x, u):
        return self.keep * x * (1 - 0.2 * u) + self.area * u - self.loss


def problem(weak, between=False, inputs=RAIN, area=AREA, std=0.5):
    times = [0, 2.5, 5, 7.25] if between else [0, 2, 5, 8]
    given = Store(), da.Observations(VALUES, times=times, std=std), np.ones(2), 1.0
    options = {"inputs": inputs, "parameters": {"area": area, "keep": KEEP}}
    if weak:
        return da.WeakConstraint(*given, 0.1, {"loss": 1.0}, **options)
    return da.StrongConstraint(*given, {"loss": 1.0}, **options)


@functools.cache
def minimum(weak, between):
    return da.solve(problem(weak, between), backend="eager")


@pytest.mark.parametrize("weak", [False, True])
@pytest.mark.parametrize("between", [False, True])
@pytest.mark.parametrize("backend", ["eager", "native"])
def test_an_inner_model_gets_the_inputs_and_values(weak, between, backend):
    """With the inner model's gradient, any other inputs or values would move the minimum."""
    step = da.ConjugateGradient(1e-8, model=Store(), exact_gradient=False)
    found = da.solve(problem(weak, between), da.GaussNewton(step=step), backend=backend)
    torch.testing.assert_close(found.x, minimum(weak, between).x, atol=1e-6, rtol=0)


@pytest.mark.parametrize(
    ("weak", "step"),
    [
        (False, da.ConjugateGradient(1e-8, checkpoint=True)),
        (False, da.ConjugateGradient(1e-8, model=Store(), restrict=torch.neg, prolong=torch.neg)),
        (True, da.Alternating()),
    ],
)
def test_other_steps_reach_the_same_minimum(weak, step):
    found = da.solve(problem(weak, True), da.GaussNewton(da.Armijo(), step), xtol=1e-7)
    torch.testing.assert_close(found.cost, minimum(weak, True).cost, rtol=1e-8, atol=0)


@pytest.mark.parametrize("weak", [False, True])
def test_noisy_gradients(weak):
    solver, generator = da.ProbabilisticLM(noise=1e-4), torch.Generator().manual_seed(0)
    found = da.solve(problem(weak), solver, generator=generator, max_iterations=25)
    torch.testing.assert_close(found.cost, minimum(weak, False).cost, rtol=1e-5, atol=0)


@pytest.mark.parametrize("weak", [False, True])
@pytest.mark.parametrize(("name", "value"), [("inputs", RAIN), ("area", AREA), ("std", VALUES**2)])
def test_a_backward_pass_reaches_the_data_when_no_member_converges(weak, name, value):
    value = torch.tensor(value, requires_grad=True)
    with pytest.warns(da.ConvergenceWarning):
        solution = da.solve(problem(weak, **{name: value}), max_iterations=0, differentiable=True)
    solution.x.sum().backward()
    assert torch.equal(value.grad, torch.zeros_like(value))


def test_alpha_replaces_each_values_own_error():
    def posed(alpha, **errors):
        observations = da.Observations(VALUES, times=[0, 2.5, 5, 7.25], **errors)
        options = {"inputs": RAIN, "parameters": {"area": AREA, "keep": KEEP}}
        return da.WeakConstraint.from_alpha(Store(), observations, np.ones(2), alpha, **options)

    changed, direct = posed(1.0, std=VALUES**2).with_alpha(0.3), posed(0.3, cov=1.0)
    torch.testing.assert_close(da.solve(changed).x, da.solve(direct).x)
    together = da.alpha.conditions(changed, 1.0, 1.0).gain
    alone = da.alpha.conditions(direct.select(torch.tensor([2])), 1.0, 1.0).gain
    torch.testing.assert_close(together[2:], alone, rtol=1e-5, atol=0)  # Lanczos stops early
