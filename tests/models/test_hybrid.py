import cloudpickle
import numpy as np
import pytest
import torch
from torch import nn

import torchda as da
from tests.api.solvers import SOME_PAIRS, Pendulum, network, noise, problem, solve
from tests.twins import lorenz63_step
from torchda.jit.llvm import Kernel


def test_on_the_tendency_it_integrates_the_sum():
    """Adding 2 x to y' is raising rho by 2."""
    physics, x = da.models.Lorenz63(0.025, "rk2"), noise(4, 3)
    hybrid = da.Hybrid(physics, lambda x: 2 * x[:, :1] * x.new_tensor([0, 1, 0]))
    assert (hybrid.on, hybrid.dt) == ("tendency", 0.025)
    np.testing.assert_allclose(hybrid(x).detach(), [lorenz63_step(v, rho=30.0) for v in x.numpy()])


def test_on_the_step_it_adds_to_the_result():
    physics, x = da.models.Lorenz63(0.025, "rk2"), noise(4, 3)
    expected = [lorenz63_step(v) + np.sin(v) for v in x.numpy()]
    for hybrid in (da.Hybrid(physics, torch.sin, "step"), da.Hybrid(physics.forward, torch.sin)):
        np.testing.assert_allclose(hybrid(x).detach(), expected)
        assert len(list(hybrid.parameters())) == 3


@pytest.mark.parametrize("on, expected", [("tendency", 1 + 2 + 1), ("step", 1 + 3 + 2)])
def test_the_correction_may_take_the_time_and_hybrids_nest(on, expected):
    physics = da.Integrator(torch.zeros_like, dt=0.5, substeps=2)
    hybrid = da.Hybrid(da.Hybrid(physics, torch.zeros_like), lambda x, t: 0 * x + t, on)
    states = da.rollout(da.Hybrid(hybrid, lambda x: 0 * x + 0.5), [1.0], 4)
    assert states[-1].item() == pytest.approx(expected)


def test_a_float32_network_corrects_a_float64_grid():
    net = nn.Conv1d(2, 2, 3, padding=1, padding_mode="circular")
    hybrid, x = da.Hybrid(lambda x: x.mul_(0.5), net), noise(3, 2, 5)
    torch.testing.assert_close(hybrid(x), 0.5 * x + net(x.float()), rtol=0, atol=1e-6)
    observations = da.Observations(x.flatten(1)[:, None], [2], 1.0)
    posed = da.StrongConstraint(hybrid, observations, x, 1.0, state_shape=(2, 5))
    da.solve(posed, backend="eager", differentiable=True).x.sum().backward()
    assert net.weight.dtype == net.weight.grad.dtype == torch.float32 and net.weight.grad.all()


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match=r"needs physics that integrates a tendency.*Pendulum"):
        da.Hybrid(Pendulum(), network(), on="tendency")
    with pytest.raises(ValueError, match="on must be one of"):
        da.Hybrid(Pendulum(), network(), on="state")
    with pytest.raises(TypeError, match="correction must be a module or a function, not int"):
        da.Hybrid(Pendulum(), 3)
    with pytest.raises(ValueError, match=r"correction must return .* \(4, 2\), but .* \(4, 1\)"):
        da.Hybrid(Pendulum(), lambda x: x[:, :1])(noise(4, 2))


@pytest.mark.parametrize("name, kind", SOME_PAIRS)
def test_every_solver_sees_the_sum(name, kind):
    """A hybrid whose correction adds to the pull is the pendulum with that pull."""
    stronger, net = Pendulum(0.1), network(0)
    with torch.no_grad():
        stronger.pull += 0.5
        net.weight[1, 0] = -0.5
    physics = da.Integrator(Pendulum().tendency, 0.1, "euler")
    hybrid = cloudpickle.loads(cloudpickle.dumps(da.Hybrid(physics, nn.Sequential(_Sine(), net))))
    found, expected = (solve(name, problem(kind, m), backend="eager") for m in (hybrid, stronger))
    torch.testing.assert_close(found.x, expected.x, rtol=0, atol=1e-6)
    torch.testing.assert_close(found.parameters, expected.parameters, rtol=0, atol=1e-6)


class _Sine(nn.Module):
    def forward(self, x):
        return x.sin()


@pytest.mark.parametrize("kind", ["strong", "weak", "least_squares"])
@pytest.mark.usefixtures("no_deferred_builds")
def test_a_training_step_builds_no_kernel_and_serves_no_stale_weight(kind, monkeypatch):
    hybrid = da.Hybrid(Pendulum(), network(0))
    optimizer = torch.optim.SGD(hybrid.correction.parameters(), 0.1)

    def gradient(backend):
        optimizer.zero_grad()
        solve("LM", problem(kind, hybrid), backend=backend, differentiable=True).x.sum().backward()
        return hybrid.correction.weight.grad.clone()

    first = gradient("native")
    optimizer.step()
    expected = gradient("eager")
    monkeypatch.setattr(Kernel, "__init__", lambda *_: pytest.fail("a kernel was built"))
    monkeypatch.setattr(
        "torchda.engine.differentiable.DifferentiableFunction._in_eager",
        lambda *_: pytest.fail("eager"),
    )
    torch.testing.assert_close(gradient("native"), expected)
    assert not torch.allclose(first, expected, rtol=1e-3)


def test_results_that_are_read_after_an_update_are_those_of_the_solve():
    hybrid = da.Hybrid(Pendulum(), network())
    early, late = (solve("LM", problem("strong", hybrid), differentiable=True) for _ in range(2))
    expected = early.trajectory.detach()
    late.x.sum().backward()
    torch.optim.SGD(hybrid.parameters(), 0.1).step()
    torch.testing.assert_close(late.trajectory, expected)
