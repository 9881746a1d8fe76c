import math

import pytest
import torch

import torchda as da
from experiments.lawless_nichols import twin
from torchda.models import ShallowWater


def test_a_lake_stays_at_rest():
    model = ShallowWater()
    lake = torch.cat([0 * model.bed, 2 - model.bed])
    assert (da.spin_up(model, lake, 500) - lake).abs().max() < 1e-12


@pytest.mark.parametrize("max_speed", [2.0, math.inf])
def test_the_shock_matches_an_independent_solution_by_fft(max_speed):
    model = ShallowWater(max_speed=max_speed)
    u, phi = da.rollout(model, model.initial_state(), 50).chunk(2, 1)
    assert (u[50, 100], phi[50, 100]) == pytest.approx((0.20074985, 1.56757491), abs=1e-8)
    assert phi[50].sum() / phi[0].sum() - 1 == pytest.approx(-1.31e-3, abs=1e-5)
    slopes = (u.roll(-1, 1) - u).abs().amax(1) / model.dx
    assert slopes[[0, 50]].tolist() == pytest.approx([1.71, 5.55], abs=0.01)


def test_a_small_wave_moves_at_the_root_of_phi():
    model, x = ShallowWater(orography=0), torch.arange(200, dtype=torch.float64) * 0.01
    start = torch.cat([1e-6 * (math.pi * (x + 0.005)).cos(), (math.pi * x).cos()])
    start[200:] = 2 + 1e-6 * 2**0.5 * start[200:]
    phase = torch.fft.rfft(da.spin_up(model, start, 50)[200:])[1].angle()
    assert -phase / (math.pi * 50 * model.dt) == pytest.approx(1.413935, abs=1e-5)


def test_the_stencil_is_exact_up_to_the_speed_limit_and_nan_past_it():
    limited, free = ShallowWater(), ShallowWater(max_speed=math.inf)
    states = limited.initial_state().repeat(5, 1)
    states[:, :200] += torch.tensor([-2.1, -0.2, 1.6, -3, 3])[:, None]
    torch.testing.assert_close(limited(states[:3]), free(states[:3]), rtol=0, atol=1e-14)
    assert limited(states[3:]).isnan().all() and free(states).isfinite().all()


def test_derivatives_have_no_kink_at_rest():
    model = ShallowWater(8, 0.1)
    lake = torch.cat([0 * model.bed, 2 - model.bed])[None].requires_grad_()
    assert torch.autograd.gradcheck(model, lake, atol=1e-6, fast_mode=True)


def test_transfers_keep_a_smooth_state():
    fine, coarse = ShallowWater(orography=0), ShallowWater(100, orography=0)
    states = fine.initial_state(), coarse.initial_state()
    torch.testing.assert_close(fine.restrict(states[0]), states[1], rtol=0, atol=5e-4)
    # Linear interpolation errs by h² f" / 8, with h = 0.02 and f" up to 42.
    torch.testing.assert_close(fine.prolong(states[1]), states[0], rtol=0, atol=2.1e-3)


@pytest.mark.parametrize(
    "options",
    [{"points": 2}, {"dt": 0}, {"off_centering": 0.4}, {"orography": [1, 2]}, {"max_speed": 0}],
)
def test_bad_settings_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        ShallowWater(**options)


def test_the_findings_of_lawless_and_nichols(generator):
    problem, truth = twin(0.0, 1, generator)

    def run(criterion, tolerance):
        solver = da.GaussNewton(step=da.ConjugateGradient(tolerance, criterion))
        solution = da.solve(problem, solver, gtol=tolerance, max_iterations=12, backend="native")
        history = solution.history
        norms = history.gradient_norm[0, 1:]
        jump = (norms[1:] / (history.inner_ratio[0, 1:] * norms)[:-1]).max()
        return solution, history.inner_iterations.sum(), jump

    relative, inner, jump = run("C3", 0.1)
    assert relative.converged and relative.iterations <= 7 and jump < 30
    assert (relative.x - truth[0]).square().mean().sqrt() < 1e-3
    _, absolute_inner, absolute_jump = run("C1", 0.1)
    assert inner <= 0.7 * absolute_inner and absolute_jump > 100
    assert run("C3", 0.01)[1] >= 1.4 * inner
    assert run("C3", 0.9)[0].iterations > relative.iterations
    by_cost = run("C2", 0.1)[0]
    assert by_cost.iterations == 12 and by_cost.history.gradient_norm[0, -1] > 0.1


def test_a_coarse_inner_loop_converges_with_no_background(generator):
    problem, _ = twin(0.0, 1, generator, steps=2, points=40)
    grids = {"restrict": ShallowWater.restrict, "prolong": ShallowWater.prolong}
    step = da.ConjugateGradient(model=ShallowWater(20), **grids)
    solution = da.solve(problem, da.GaussNewton(step=step), gtol=0.01, backend="eager")
    assert solution.converged and solution.cost < 0.1 * solution.history.cost[0, 0]


def test_the_experiments_run(experiment, tmp_path):
    output = experiment("lawless_nichols")
    assert "5% noise, half resolution" in output and "Theorem 1" in output
    assert len(list(tmp_path.glob("lawless-nichols-*.png"))) == 2
