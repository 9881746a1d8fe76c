"""Scores of cycled methods on Lorenz's models and Kuramoto-Sivashinsky, beside DAPPER's."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import torch

import torchda as da
from experiments.common import Experiment, panels, print_table
from experiments.ensemble_setups import (
    LOCAL,
    SQUARE_ROOT,
    Twin,
    kuramoto_sivashinsky,
    lorenz63,
    lorenz96,
)


def with_background_cov(twin: Twin, cov: Any) -> Twin:
    problem = twin.problem
    given = problem.model, problem.observations, problem.background[0], cov
    return twin._replace(problem=da.StrongConstraint(*given))


def adaptive_scores(twin: Twin, method: Any, of: str) -> list[Any]:
    """Return the median and the largest score with adaptive inflation, and how many lost track."""
    if not hasattr(method, "inflation"):
        return ["", "", ""]
    run = da.cycle(twin.problem, replace(method, inflation="adaptive"))
    scores = twin.scores(run, of)
    return [scores.quantile(0.5), scores.max(), int(run.lost.any(1).sum())]


def main() -> None:
    experiment = Experiment(__doc__)
    runs, cycles, generator = 2, 12, experiment.generator
    if not experiment.quick:
        runs, cycles = 8, 1000
    dense, small = lorenz96(runs, cycles, generator), lorenz63(runs, cycles, generator)
    sparse = lorenz96(runs, cycles, generator, every=12)
    medium = lorenz96(runs, cycles, generator, every=4)
    # The listed score is that of B = 0.02 I. DAPPER's default, the climate, scores worse there too.
    climate = medium.truth.flatten(0, 1).T.cov()
    white, climatic = (with_background_cov(medium, 0.02 * cov) for cov in (1, climate))
    # A generator of its own leaves the draws of the other cases as they are.
    own = torch.Generator().manual_seed(generator.initial_seed())
    flame = kuramoto_sivashinsky(runs, cycles, own)
    sliding = {"window": 4, "shift": 1, "max_iterations": 10, "ftol": 1e-4}
    cases: list[tuple[str, float, Twin, Any, dict[str, Any]]] = [
        ("L96 perturbed", 0.22, dense, da.EnKF(40, update="perturbed", inflation=1.06), {}),
        ("L96 square root", 0.18, dense, SQUARE_ROOT, {"keep_ensembles": True}),
        ("L96 LETKF", 0.22, dense, LOCAL, {}),
        ("L96 EnKS, smoothed", 0.112, dense, da.EnKS(24, lag=10, inflation=1.02), {}),
        ("L96 IEnKS", 0.46, sparse, da.IEnKS(25, inflation=1.2, rotate=True), {}),
        ("L96 4D-Var, 0.02 I", 0.37, white, da.GaussNewton(), sliding),
        ("L96 4D-Var, 0.02 climate", 0.37, climatic, da.GaussNewton(), sliding),
        ("L63 square root", 0.60, small, da.EnKF(10, inflation=1.02, rotate=True), {}),
        ("L63 IEnKS", 0.31, small, da.IEnKS(10, inflation=1.02, rotate=True), {}),
        ("KS square root", 0.115, flame, da.EnKF(20, inflation=1.03, rotate=True), {}),
    ]
    rows, (figure, axes) = [], panels(1, 3)
    for name, listed, twin, method, options in cases:
        draws = own if twin is flame else generator
        run = da.cycle(twin.problem, method, generator=draws, **options)
        of = "smoothed" if "smoothed" in name else "mean"
        scores = twin.scores(run, of)
        score, chi2 = scores.quantile(0.5), run.chi2[:, twin.burn_in :].mean(1).median()
        change = f"{score / listed - 1:+.0%}"
        rows.append([name, listed, score, change, scores.min(), scores.max(), chi2])
        rows[-1] += [int(run.lost.any(1).sum()), *adaptive_scores(twin, method, of)]
        if method is SQUARE_ROOT:
            axes[0, 1].plot(run.times, run.rmse(twin.truth)[0], label="error", linewidth=0.7)
            axes[0, 1].plot(run.times, run.spread[0], label="spread", linewidth=0.7)
            axes[0, 1].set(title=name, xlabel="time")
            axes[0, 1].legend()
            axes[0, 2].bar(range(25), run.rank_histogram(twin.truth, twin.burn_in)[0].tolist())
            axes[0, 2].set(title=name, xlabel="rank of the truth")
    header = ["method", "listed", "median", "difference", "least", "most", "χ² / p", "lost"]
    header += ["adaptive: median", "most", "lost"]
    print_table(f"Time mean of the RMS error, {runs} runs of {cycles} cycles", header, rows)
    names, listed, scores = list(zip(*rows, strict=True))[:3]
    axes[0, 0].barh(names, [float(score) for score in scores], label="torchda")
    axes[0, 0].plot(listed, names, "k|", markersize=14, label="listed")
    axes[0, 0].set_xlabel("score")
    axes[0, 0].legend()
    experiment.save(figure, "cycled_scores")


if __name__ == "__main__":
    main()
