"""Figures 1-8 and Tables I-II of Abedini and Dubinkina: Gauss-Newton on the whole trajectory.

Euler steps, observations at every tenth, and windows of 500 steps. The paper does not state its
background; unless said otherwise it is the truth plus N(0, 1) at every step.
"""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

import torchda as da
from experiments.common import Experiment, panels, print_table

ALPHA, NOISE = 0.004, 0.01
#: Each model, and the variables that are observed.
MODELS = {
    "Lorenz-63": (da.models.Lorenz63(0.005, "euler"), [0]),
    "Lorenz-96": (da.models.Lorenz96(40, 0.0025, "euler"), list(range(0, 40, 2))),
}
#: The paper's error and sigma, by noise and by where sigma starts.
PAPER = {
    0.0: {5: (0.4025, 9.7465), 15: (0.4256, 10.2746), 20: (0.4267, 10.2785)},
    3**0.5: {5: (2.7287, 9.7380), 15: (6.7806, 10.4505), 20: (3.8887, 10.8239)},
}


@dataclass(frozen=True)
class Twin:
    """True runs, a background for each, and the standard normal noise of their observations."""

    model: Any
    seen: list[int]
    truth: Tensor
    background: Tensor
    draws: Tensor
    noise: float = 0.0

    def first(self, count: int) -> Twin:
        parts = {name: getattr(self, name)[:count] for name in ("truth", "background", "draws")}
        return replace(self, **parts)

    def observed(self, u: Tensor) -> Tensor:
        return u[..., ::10, self.seen]

    @property
    def eta(self) -> Tensor:
        return self.noise * self.observed(self.draws)

    @property
    def observations(self) -> da.Observations:
        steps = range(0, self.truth.shape[1], 10)
        return da.Observations(self.observed(self.truth) + self.eta, steps, 1.0, self.seen)

    def problem(self, alpha: float = ALPHA, **options: Any) -> da.WeakConstraint:
        given = self.model, self.observations, self.background[:, 0], alpha
        return da.WeakConstraint.from_alpha(*given, **{"first_guess": self.background, **options})

    def error(self, u: Tensor) -> Tensor:
        return norm(u - self.truth)

    def cost(self, u: Tensor, alpha: float) -> Tensor:
        """The paper's equation 21, whose norms are not squared."""
        errors = u[..., 1:, :] - self.model(u[..., :-1, :])
        return norm(errors) + alpha * norm(self.observed(u - self.truth) - self.eta)


def norm(u: Tensor) -> Tensor:
    return u.flatten(-2).norm(dim=-1)


def band(axes: Any, values: Tensor, label: str, x: Any = None) -> None:
    """Plot the median over axis 1, and the middle 68%, which suits a logarithmic scale."""
    low, middle, high = values.nanquantile(values.new_tensor([0.16, 0.5, 0.84]), 1)
    x = range(len(values)) if x is None else x
    (line,) = axes.semilogy(x, middle, "--", label=label)
    axes.fill_between(x, low, high, color=line.get_color(), alpha=0.25, linewidth=0)


class Study(Experiment):
    def __init__(self) -> None:
        super().__init__(__doc__)
        self.runs, self.few, self.steps = (2, 2, 100) if self.quick else (100, 20, 500)
        self.iterations = 1 if self.quick else 7
        self.twins = {name: self.twin(name, self.runs, self.steps) for name in MODELS}

    def normal(self, *shape: int) -> Tensor:
        return torch.randn(shape, generator=self.generator, dtype=torch.float64)

    def twin(self, name: str, runs: int, steps: int) -> Twin:
        model, seen = MODELS[name]
        if self.quick and name == "Lorenz-96":
            model, seen = da.models.Lorenz96(8, model.dt, "euler"), seen[:4]
        start = da.spin_up(model, self.normal(runs, model.n), 200 if self.quick else 4000)
        truth = da.rollout(model, start, steps)
        return Twin(
            model, seen, truth, truth + self.normal(*truth.shape), self.normal(*truth.shape)
        )

    def newton(self, problem: Any, step: Any = None, **options: Any) -> da.Solution:
        solver = da.GaussNewton(step=step or da.Direct())
        return self.solve(problem, solver, backend="native", progress=False, **options)

    def iterates(self, twin: Twin, alpha: float = ALPHA, extra: int = 0) -> Tensor:
        """Return the first guess and the iterates, ``(iterations + 1, runs, T + 1, n)``."""
        found = [self.newton(twin.problem(alpha), max_iterations=0).x]
        for _ in range(self.iterations + extra):
            again = twin.problem(alpha, first_guess=found[-1], insert_observations=False)
            found.append(self.newton(again, max_iterations=1).x)
        return torch.stack(found)

    def noise_free(self) -> None:
        figure, axes = panels(2, 2)
        for number, (left, right), (name, twin) in zip(
            (1, 2), axes, self.twins.items(), strict=True
        ):
            band(left, twin.error(self.iterates(twin)), "error")
            left.set(title=f"Figure {number}: {name}", xlabel="iteration", ylabel="error")
            few = twin.first(self.few)
            for alpha in (ALPHA, 0.1, 10.0):
                band(right, few.cost(self.iterates(few, alpha), alpha), f"α = {alpha:g}")
            right.set(xlabel="iteration", ylabel="cost, equation 21")
            right.legend()
        self.save(figure, "abedini_1_2")

    def backgrounds(self) -> None:
        rows = []
        for name, twin in self.twins.items():
            twin = twin if name == "Lorenz-63" else twin.first(self.few)
            start, shift = twin.truth[:, 0], twin.draws[:, 0]
            for label, guess in {
                "truth + N(0, 1)": twin.background,
                "run from x0 + N(0, 0.1²)": start + 0.1 * shift,
                "run from x0 + N(0, 1)": start + shift,
                "an unrelated run": start.roll(1, 0),
            }.items():
                solution = self.newton(
                    twin.problem(first_guess=guess), max_iterations=3 * self.iterations
                )
                found = twin.error(solution.x) < 1e-9
                rows.append(
                    [name, label, f"{int(found.sum())}/{len(found)}", solution.iterations.median()]
                )
        if not self.quick:
            twin = self.twin("Lorenz-63", 8, 20_000)
            solution = self.newton(twin.problem(), max_iterations=20)
            found = f"{int((twin.error(solution.x) < 1e-9).sum())}/8"
            rows.append(
                ["Lorenz-63", "truth + N(0, 1), 20,000 steps", found, solution.iterations.median()]
            )
        header = ["model", "background", "error below 1e-9", "median iterations"]
        print_table("Exact observations (paper: all runs converge)", header, rows)

    def sizes(self) -> None:
        (figure, axes), n = panels(1, 1), self.twins["Lorenz-96"].model.n
        sizes = (4, 1) if self.quick else (40, 20, 8, 4, 2, 1)
        rows, patterns = [], {f"{p} evenly": range(0, n, n // p) for p in sizes}
        patterns["8 adjacent"] = range(8)
        for label, seen in patterns.items():
            twin = replace(self.twins["Lorenz-96"].first(self.few), seen=list(seen))
            solution = self.newton(twin.problem(), max_iterations=3 * self.iterations)
            ends = ", ".join(
                f"{count} {end.name.lower()}" for end, count in solution.counts.items()
            )
            paper = "converges" if len(seen) >= 8 else "ill-posed"
            rows.append([label, paper, ends, twin.error(solution.x).median()])
            if len(seen) >= 4 and "evenly" in label:
                band(axes[0, 0], twin.error(self.iterates(twin, extra=2)), f"{len(seen)} observed")
        axes[0, 0].set(title="Figure 3: Lorenz-96", xlabel="iteration", ylabel="error")
        axes[0, 0].legend()
        self.save(figure, "abedini_3")
        print_table(
            "Observed variables of Lorenz-96", ["observed", "paper", "ours", "median error"], rows
        )

    def choices(self) -> None:
        rows = []
        for name, twin in self.twins.items():
            if self.quick and name == "Lorenz-96":
                continue
            twin = twin.first(self.few if name == "Lorenz-63" else 3)
            for noise, c in ((0.0, 0.5), (0.0, 100.0), (NOISE, 0.5)):
                noisy = replace(twin, noise=noise)
                problem = noisy.problem(0.001)
                found = da.alpha.choose(problem, c, noise=norm(noisy.eta), backend="native")
                count = f"{int(found.holds.sum())}/{len(found.holds)}"
                limits = found.largest_c.median(), found.smallest_c.median()
                rows.append([name, noise, c, count, found.alpha.nanmedian(), *limits])
        header = ["model", "noise", "c", "α found", "median α", "largest c", "smallest c"]
        print_table(
            "Algorithms 1 and 2 (paper: α = 0.004, and the conditions always hold)", header, rows
        )

    def noisy(self) -> None:
        (figure, axes), (levels, by_level), rows = panels(2, 2), panels(1, 2), []
        for i, (name, twin) in enumerate(self.twins.items()):
            twin, (left, right) = replace(twin, noise=NOISE), axes[i]
            u = self.iterates(twin)
            errors, seen = twin.error(u), norm(twin.observed(u - twin.truth))
            nominal = ALPHA * errors[0].median() / (1 - ALPHA)
            band(left, errors, "error")
            left.axhline(nominal, color="green", label="αc / (1 - α), c = first error")
            band(right, seen, "error of what is observed")
            right.axhline(norm(twin.eta).median(), color="red", label="observation error")
            left.set(title=f"Figure {4 + i}: {name}")
            for side in (left, right):
                side.set(xlabel="iteration")
                side.legend()
            rows.append(
                [name, errors[-1].median(), nominal, seen[-1].median(), norm(twin.eta).median()]
            )
            for noise in (1e-1, 1e-2, 1e-4, 1e-6)[:: 3 if self.quick else 1]:
                few = replace(twin.first(self.few), noise=noise)
                band(by_level[0, i], few.error(self.iterates(few)), f"γ = {noise:g}")
            by_level[0, i].set(title=f"Figure 6: {name}", xlabel="iteration", ylabel="error")
            by_level[0, i].legend()
        self.save(figure, "abedini_4_5")
        self.save(levels, "abedini_6")
        header = ["model", "error", "αc / (1 - α)", "observed error", "observation error"]
        print_table(
            "Noise 0.01, medians (paper: each error is below the figure after it)", header, rows
        )

    def weights(self) -> None:
        """The paper's WC4DVar weighs both terms alike if Q = R, so it is the same cost at α = 1."""
        (figure, axes), (effect, by_alpha), rows = panels(2, 2), panels(1, 1), []
        for i, (name, twin) in enumerate(self.twins.items()):
            twin = replace(twin.first(self.few), noise=NOISE)
            given = twin.observations
            seen = da.Observations(given.values, given.steps, NOISE**2, twin.seen)
            weak = da.WeakConstraint(
                twin.model, seen, twin.background[:, 0], None, NOISE**2,
                first_guess=twin.background, insert_observations=True,
            )  # fmt: skip
            alphas = (ALPHA, 1.0) if self.quick else (1e-5, 1e-4, 1e-3, ALPHA, 0.03, 0.2, 1.0, 10.0)
            found = {alpha: self.newton(twin.problem(alpha)).x for alpha in alphas}
            other = self.solve(weak, da.LevenbergMarquardt(), backend="native", progress=False).x
            time = twin.model.dt * torch.arange(twin.truth.shape[1])
            hidden = [j for j in range(twin.model.n) if j not in twin.seen]
            for side, columns, what in zip(axes[i], (twin.seen, hidden), ("", "un"), strict=True):
                for label, u in ((f"α = {ALPHA}", found[ALPHA]), ("WC4DVar, Q = R", other)):
                    band(side, (u - twin.truth)[..., columns].norm(dim=2).T, label, time)
                side.set(title=f"Figure {7 + i}: {name}, {what}observed", xlabel="time")
            band(axes[i, 0], twin.eta.norm(dim=2).T, "observation error", time[::10])
            axes[i, 0].legend()
            band(by_alpha[0, 0], twin.error(torch.stack(list(found.values()))), name, alphas)
            ours, theirs = twin.error(found[ALPHA]), twin.error(other)
            wins = f"{int((ours < theirs).sum())}/{len(ours)}"
            rows.append(
                [name, ours.median(), theirs.median(), wins, (other - found[1.0]).abs().max()]
            )
        by_alpha[0, 0].set(xscale="log", xlabel="α", ylabel="error", title="The effect of α")
        by_alpha[0, 0].legend()
        self.save(figure, "abedini_7_8")
        self.save(effect, "abedini_alpha")
        header = ["model", "α = 0.004", "WC4DVar", "α wins", "WC4DVar less α = 1"]
        print_table("Median errors (paper: α is significantly better)", header, rows)

    def parameters(self) -> None:
        for title, (noise, paper) in zip(("Table I", "Table II"), PAPER.items(), strict=True):
            twin, rows = replace(self.twins["Lorenz-63"], seen=[0, 1], noise=noise), []
            for start, printed in paper.items():
                problem = twin.problem(estimate="sigma", parameter_guess={"sigma": start})
                # The alternation converges linearly; this xtol leaves sigma with three digits.
                limit = 3 if self.quick else 500
                turns = self.newton(problem, da.Alternating(), xtol=3e-6, max_iterations=limit)
                rows.append([start, *printed])
                for fit in (turns, self.newton(problem)):
                    results = twin.error(fit.x), fit.parameters["sigma"], fit.iterations
                    rows[-1] += [result.median() for result in results]
            ours = [
                f"{who} {what}"
                for who in ("alternating", "joint")
                for what in ("error", "σ", "its")
            ]
            header = ["start", "paper error", "paper σ", *ours]
            print_table(f"{title}: σ of Lorenz-63, noise {noise:.3g}", header, rows)


@torch.no_grad()
def main() -> None:
    study = Study()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", da.ConvergenceWarning)  # the tables count the failures
        study.noise_free()
        study.backgrounds()
        study.sizes()
        study.choices()
        study.noisy()
        study.weights()
        study.parameters()


if __name__ == "__main__":
    main()
