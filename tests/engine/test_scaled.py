"""The kernels that also scale and weigh, against the same objective in eager."""

import pytest
import torch

import torchda as da
from torchda.engine import Engine


@pytest.mark.parametrize("steps", [[4], [0, 2, 3, 5]], ids=["by adjoints", "by tangents"])
def test_residuals_costs_and_jacobians_of_chosen_members(steps, generator):
    def noise(*shape):
        return torch.randn(shape, generator=generator, dtype=torch.float64)

    values, background = noise(21, len(steps), 2), noise(21, 3)
    values[::2, 0, 0] = torch.nan
    background[:, 0] = torch.where(torch.arange(21) % 2 == 0, -9.0, 9.0)
    variances = da.DiagonalCovariance(noise(21, 2).exp())
    observations = [
        da.Observations(values, steps, variances, [2, 0]),
        # Half the members have no logarithm to take, and no observation of it.
        da.Observations(background[:, None, :1].log(), [0], 0.3, lambda x: x[:, :1].log()),
    ]
    problem = da.StrongConstraint(
        da.models.Lorenz63(scheme="rk2"), observations, background, [1.0, 2, 3], {"rho": 4.0}
    )
    native, eager = (problem.bind(Engine(name), "matrix") for name in ("native", "eager"))
    assert native._scaled is not None
    members = torch.tensor([20, 3, 4, 17, 0, 9, 8])
    z = 0.3 * noise(len(members), 4)
    for method in ("residual", "cost", "jacobian"):
        found, expected = (getattr(objective, method)(z, members) for objective in (native, eager))
        torch.testing.assert_close(found, expected, rtol=1e-11, atol=1e-12)
    system = native.direct(scaled=False)
    system.linearize(members, z)
    torch.testing.assert_close(system.ridge.jacobian[members], expected[1])
