"""Random starts of the stiff STAT5 fit on one core, beside SciPy, CasADi and diffrax.

Each peer gets the loosest tolerance at which its residuals are as accurate as torchda's, and
SciPy's bounded least squares around it. All ends are then scored by one accurate integration.
"""

from __future__ import annotations

import functools
import warnings
from collections.abc import Callable

import numpy as np
import torch

import torchda as da
from experiments import stat5
from experiments.benchmarks.timing import best_time, timed, use_cores
from experiments.common import Experiment, data_folder, print_table

#: SciPy's default ``ftol``.
FTOL = 1e-8
#: The starts at which accuracy is compared, and from which the peers' times are scaled.
CASADI, SUBSET = "CasADi (CVODES)", 20
#: CasADi also takes all starts at this tolerance, however accurate that is.
LOOSE = 1e-4
TOLERANCES = 10 ** -np.arange(3, 10, 0.5)
#: The half chi-square of the best fit, and how near to it an end must come.
BEST, NEAR = 23.98825, 0.01
BEST_RATES = [-1.569, -5, -2.21, -1.786, 5, 4.198]


def our_fit(data: stat5.Data, starts: np.ndarray) -> np.ndarray:
    problem = stat5.problem(data, torch.from_numpy(starts))
    fit = da.solve(problem, da.LevenbergMarquardt(), ftol=FTOL, progress=False)
    return fit.parameters["log_rates"].numpy()


def our_residuals(data: stat5.Data, points: np.ndarray) -> np.ndarray:
    steps = (data.minutes / stat5.DT).round().long()
    problem = stat5.problem(data, torch.from_numpy(points))
    states = da.solve(problem, da.LevenbergMarquardt(), max_iterations=0, progress=False).trajectory
    return ((stat5.percentages(states[:, steps]) - data.values) / data.std).mT.flatten(1).numpy()


def at_each(function: Callable[[np.ndarray], np.ndarray], points: np.ndarray) -> np.ndarray:
    return np.stack([function(point) for point in points])


def main() -> None:
    experiment = Experiment(__doc__)
    use_cores(1)
    from experiments.benchmarks.peers import stiff as peer

    warnings.simplefilter("ignore", da.ConvergenceWarning)  # the table scores the ends
    data, count = stat5.read(data_folder("stat5")), 2 if experiment.quick else 100
    uniform = torch.rand(count, 6, generator=experiment.generator, dtype=torch.float64)
    starts = (stat5.BOUND * (2 * uniform - 1)).numpy()
    record = peer.Record(*(part.numpy() for part in data))
    peers = {"SciPy (LSODA)": peer.with_scipy(record)}
    if not experiment.quick:
        peers[CASADI] = peer.with_casadi(record, jit=False)
        peers["diffrax (Kvaerno5)"] = peer.with_diffrax(record)
    accurate = peers["SciPy (LSODA)"](1e-9).residuals
    points = np.vstack([BEST_RATES, starts[:SUBSET]])
    exact = at_each(accurate, points)

    def error(residuals: np.ndarray) -> float:
        return float(np.abs(residuals - exact).max())

    def at_best(ends: np.ndarray) -> str:
        costs = (at_each(accurate, ends) ** 2).sum(1) / 2
        return f"{(costs < BEST + NEAR).sum()} of {len(ends)}"

    own = functools.partial(our_fit, data, starts)
    first = timed(own)[0]
    seconds, ends = best_time(own, 1 if experiment.quick else 3)
    allowed = error(our_residuals(data, points))
    rows = [["torchda", "", allowed, at_best(ends), seconds, 1.0]]

    def compare(name: str, misfit: peer.Misfit, rtol: float, some: np.ndarray) -> None:
        reached = error(at_each(misfit.residuals, points))
        misfit.jacobian(points[0])
        other, ends = timed(functools.partial(peer.fit, misfit, some))
        other *= count / len(ends)
        rows.append([name, f"{rtol:.1e}", reached, at_best(ends), other, other / seconds])

    if not experiment.quick:
        compare(f"{CASADI}, loose", peer.with_casadi(record)(LOOSE), LOOSE, starts)
    for name, at in peers.items():
        fine = (r for r in TOLERANCES if error(at_each(at(r).residuals, points)) <= allowed)
        rtol = next(fine)
        # CasADi's C code is built only for the tolerance that it gets.
        misfit = (peer.with_casadi(record) if name == CASADI else at)(rtol)
        compare(name, misfit, rtol, starts[:SUBSET])
    header = ["", "rtol", "largest error (std)", "reach the best fit", "seconds", "ratio"]
    print_table(f"STAT5 from {count} random starts, warm", header, rows)
    print(f"\ntorchda's first call, with its builds: {first:.2f} s")


if __name__ == "__main__":
    main()
