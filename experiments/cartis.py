"""Figures 1-7 and Tables 1-2 of Cartis, Kaouri, Lawless and Nichols, and a correlated B."""

from __future__ import annotations

import functools
import warnings
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

import torchda as da
from experiments.common import Experiment, panels, print_table

SOLVERS = {
    "GN": da.GaussNewton(),
    "LS": da.GaussNewton(search=da.Armijo()),
    "REG": da.GaussNewton(search=da.Regularization()),
}


class System(NamedTuple):
    model: da.models.Lorenz63 | da.models.Lorenz96
    observed: list[int]
    size: float  #: errors in percent are shares of this typical value
    long_budget: int


SYSTEMS = {
    "L63": System(da.models.Lorenz63(dt=0.025, scheme="rk2"), [0, 2], 10.0, 1000),
    "L96": System(da.models.Lorenz96(n=40, dt=0.025), list(range(20)), 5.0, 100),
}
ERRORS = (50, 25, 10, 5)
NETWORKS = {
    "Nobs1": (40,),
    "Nobs2": (20, 40),
    "Nobs3": (10, 20, 30, 40),
    "Nobs4": tuple(range(2, 41, 2)),
}
# Function and Jacobian evaluations, cost, step norm and gradient norm, as the paper prints them.
PAPER = {
    ("L63", "ftol"): (
        (20, 20, 81.55, 0.42, 86.35),
        (27, 14, 8.69, 0.03, 5.18),
        (14, 14, 8.69, 0.05, 1.0),
    ),
    ("L63", "gtol"): (
        (101, 101, 78.87, 3.54e-8, 8.47e-6),
        (43, 27, 8.69, 8.21e-7, 8.31e-6),
        (66, 66, 8.69, 7.34e-7, 9.24e-6),
    ),
    ("L96", "ftol"): (
        (50, 50, 1728.99, 20.02, 5758.47),
        (24, 14, 12.72, 0.07, 10.09),
        (19, 16, 5.52, 0.08, 1.89),
    ),
    ("L96", "gtol"): (
        (500, 500, 960.32, 15.88, 8015.13),
        (967, 32, 12.71, 0, 10.09),
        (967, 32, 5.51, 0, 0.03),
    ),
}


@dataclass(frozen=True)
class Case:
    system: str
    steps: tuple[int, ...] = (40,)
    error: int = 50  #: of the background, in percent; that of the observations is 10%
    budget: int = 8
    correlated: bool = False


class Study:
    def __init__(self) -> None:
        self.experiment = Experiment(__doc__)
        self.members = 8 if self.experiment.quick else 100
        self.truths = {}
        for name, (model, *_) in SYSTEMS.items():
            start = torch.rand(model.n, generator=self.experiment.generator, dtype=torch.float64)
            self.truths[name] = da.rollout(model, da.spin_up(model, start, 1000), 40).detach()
        self.problem, self.compare = functools.cache(self._problem), functools.cache(self._compare)

    def _problem(self, case: Case) -> da.StrongConstraint:
        model, observed, size, _ = SYSTEMS[case.system]
        truth = self.truths[case.system].expand(self.members, -1, -1)
        cov = (size * case.error / 100) ** 2 * (ring_correlation(model.n) if case.correlated else 1)
        # Every case draws the same numbers, so that cases differ only by their settings.
        generator = torch.Generator().manual_seed(self.experiment.options.seed + 1)
        background = da.perturb(truth[:, 0], cov, generator=generator)
        observations = da.observe(
            truth, case.steps, (size / 10) ** 2, observed, generator=generator
        )
        return da.StrongConstraint(model, observations, background, cov)

    def solve(self, problem: da.StrongConstraint, **limits: float) -> dict[str, da.Solution]:
        if self.experiment.quick:
            limits["max_evaluations"] = min(limits["max_evaluations"], 20)
        return {name: self.experiment.solve(problem, s, **limits) for name, s in SOLVERS.items()}

    def _compare(self, case: Case) -> dict[str, da.Solution]:
        return self.solve(self.problem(case), max_evaluations=case.budget, ftol=1e-5)

    def profiles(self, name: str, cases: dict[str, dict], long: bool = False) -> None:
        """Draw a row of accuracy profiles per system, and print their values at 1e-3."""
        (figure, axes), rows = panels(2, len(cases), sharex=True, sharey=True), []
        for row, (system, settings) in zip(axes, SYSTEMS.items(), strict=True):
            for ax, (title, changes) in zip(row, cases.items(), strict=True):
                case = Case(system, budget=settings.long_budget if long else 8)
                solutions = self.compare(replace(case, **changes))
                da.plot.profiles(solutions, ax).set_title(f"{system}, {title}")
                shares = (s.double().mean() for s in da.solved(solutions, 1e-3).values())
                rows.append([system, title, case.budget, *shares])
        print_table(f"{name}: share solved at 1e-3", ["model", "case", "budget", *SOLVERS], rows)
        self.experiment.save(figure, f"cartis_{name}")

    def rmse_profiles(self) -> None:
        figure, axes = panels(2, len(ERRORS), sharey=True)
        for row, system in zip(axes, SYSTEMS, strict=True):
            for ax, error in zip(row, ERRORS, strict=True):
                solutions = self.compare(Case(system, error=error))
                for name, success in da.solved(solutions, 1e-3).items():
                    errors = solutions[name].x[success] - self.truths[system][0]
                    rmse = errors.square().mean(-1).sqrt().sort().values
                    ax.step(
                        rmse,
                        torch.arange(1, len(rmse) + 1) / self.members,
                        where="post",
                        label=name,
                    )
                ax.set(title=f"{system}, {error}%", xlabel="RMSE", ylabel="share solved within it")
                ax.legend()
        self.experiment.save(figure, "cartis_figure5")

    def single_realizations(self) -> None:
        """Figure 2 and the tables, on the realization where GN ends furthest above REG."""
        figure, axes = panels(1, 2)
        for number, (ax, system) in enumerate(zip(axes[0], SYSTEMS, strict=True), start=1):
            case, rows = Case(system, budget=100), []
            all_members = self.compare(case)
            gap = all_members["GN"].cost / all_members["REG"].cost
            problem = self.problem(case).select([int(gap.argmax())])
            for rule, tolerance, budget in (("ftol", 1e-3, 100), ("gtol", 1e-5, 1000)):
                solutions = self.solve(problem, max_evaluations=budget, **{rule: tolerance})
                if rule == "ftol":
                    da.plot.convergence(solutions, ax).set_title(system)
                for (name, s), printed in zip(solutions.items(), PAPER[system, rule], strict=True):
                    last = (s.history[key][0, -1] for key in ("cost", "step_norm", "gradient_norm"))
                    rows.append(
                        [rule, name, "ours", s.function_evaluations, s.jacobian_evaluations, *last]
                    )
                    rows.append(["", "", "paper", *printed])
            header = ["stop", "method", "", "functions", "Jacobians", "cost", "step", "gradient"]
            print_table(f"Table {number}: one realization of {system}", header, rows)
        self.experiment.save(figure, "cartis_figure2")


def ring_correlation(n: int, length: float = 2.0) -> Tensor:
    """SOAR correlations of the chord between points on a ring, which are positive definite."""
    angle = torch.arange(n, dtype=torch.float64) * (torch.pi / n)
    distance = (angle[:, None] - angle).sin().abs() * n / (torch.pi * length)
    return (1 + distance) * (-distance).exp()


def main() -> None:
    warnings.simplefilter("ignore", da.ConvergenceWarning)  # that GN diverges is the finding
    study = Study()
    some = slice(1 if study.experiment.quick else None)
    errors = {f"{error}%": {"error": error} for error in ERRORS[some]}
    networks = {name: {"steps": steps} for name, steps in list(NETWORKS.items())[::-1][some][::-1]}
    study.profiles("figure1", {f"{n} steps": {"steps": (n,)} for n in (2, 4, 8, 40)[some]})
    study.single_realizations()
    study.profiles("figure3", errors)
    study.profiles("figure4", errors, long=True)
    study.rmse_profiles()
    study.profiles("figure6", networks)
    study.profiles("figure7", networks, long=True)
    correlated = {name: changes | {"correlated": True} for name, changes in errors.items()}
    study.profiles("correlated", correlated, long=True)


if __name__ == "__main__":
    main()
