"""A search, a step and a solver can be written with exported names alone."""

import dataclasses

import pytest
import torch

import torchda as da

A = torch.tensor([[2.0, 1.0], [0.0, 1.0], [1.0, 3.0]], dtype=torch.float64)
Y = torch.tensor([[1.0, 2.0, 3.0], [0.0, -1.0, 5.0]], dtype=torch.float64)


class Tenfold(da.Search):
    initial = 0.01

    def judge(self, trial: da.Trial, control):
        accept = trial.decrease > 0
        return accept, torch.where(accept, control / 10, control * 10)


class NormalEquations(da.System):
    def __init__(self, objective: da.Objective):
        self.objective = objective

    def linearize(self, members, z):
        """The Jacobian is A everywhere."""

    def solve(self, members, z, damping):
        gradient = self.objective.residual(z, members) @ A
        hessian = A.T @ A + damping[:, None, None] * torch.eye(2)
        step = -torch.linalg.solve(hessian, gradient)
        slope = (gradient * step).sum(1)
        norms = gradient.norm(dim=1), step.norm(dim=1), (z * A.norm(dim=0)).norm(dim=1)
        return da.Direction(step, slope, -slope / 2, *norms, torch.zeros_like(slope))


class ByNormalEquations(da.Step):
    need = "values"

    def system(self, objective, scaled, generator):
        return NormalEquations(objective)

    def member_bytes(self, objective):
        return 64.0


class Delegating(da.Solver):
    def run(self, problem: da.Problem, run: da.Run) -> da.Outcome:
        return da.GaussNewton().run(problem, dataclasses.replace(run, history=False))


class Descent(da.Solver):
    def run(self, problem, run):
        objective = problem.bind(run.engine, "products")
        z = objective.start()
        for _ in range(200):
            linear = objective.linearize(z)
            z = z - 0.1 * linear.pull(linear.value)
        status = torch.full((len(z),), da.Status.CONVERGED)
        counts = [torch.full_like(status, 200)] * 3
        final = da.FinalState(z, objective.cost(z), status, *counts, da.Log(len(z)))
        return da.Outcome.of(objective, final)


@pytest.mark.parametrize(
    "solver",
    [da.GaussNewton(Tenfold()), da.GaussNewton(step=ByNormalEquations()), Delegating(), Descent()],
    ids=["search", "step", "delegating solver", "whole solver"],
)
def test_a_subclass_solves_a_linear_fit(solver):
    problem = da.LeastSquares(lambda x, y: x @ A.T - y, torch.zeros(2, 2).double(), args=(Y,))
    solution = da.solve(problem, solver, backend="eager")
    assert solution.converged.all()
    torch.testing.assert_close(solution.x, torch.linalg.lstsq(A, Y.T).solution.T)
