"""REG on the strong constraint, beside the same algorithm by hand in JAX, and other tools.

The setup is that of Cartis et al.: 40 steps, one observation time, 50% background error, a budget
of 100 evaluations, float64, one core. Slow tools solve a part of the batch, and their time is
scaled to the whole.
"""

from __future__ import annotations

import argparse
import functools
import importlib.util
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

import torchda as da
from experiments.benchmarks import timing
from experiments.benchmarks.peers import strong as peers
from experiments.common import print_table

CASES = {"Lorenz-96": peers.LORENZ96, "Lorenz-63": peers.LORENZ63}
MEMBERS = {"Lorenz-96": 256, "Lorenz-63": 10_000}
#: Additions and multiplications in a model step, and in its adjoint, as the textbook writes them.
FLOPS = {"Lorenz-96": (40 * 29, 40 * 37), "Lorenz-63": (31, 47)}


@functools.cache
def twin(case: peers.Case, members: int, steps: int = peers.STEPS) -> tuple[Any, Any, Any]:
    """Return the model, backgrounds and observations.

    Each member has its own truth, since the number of iterations depends strongly on it.
    """
    generator = torch.Generator().manual_seed(0)
    model = da.models.Lorenz63(peers.DT, "rk2")
    if case.n > 3:
        model = da.models.Lorenz96(case.n, peers.DT)
    start = torch.rand(members, case.n, generator=generator, dtype=torch.float64)
    truth = da.spin_up(model, start, 1000)
    seen = da.spin_up(model, truth, steps)[:, list(case.observed)]
    background = da.perturb(truth, case.background_var, generator=generator)
    values = da.perturb(seen, case.obs_var, generator=generator)
    return model, background.numpy(), values.numpy()


def problem_of(case: peers.Case, model: Any, background: Any, values: Any) -> da.StrongConstraint:
    observations = da.Observations(values[:, None], [peers.STEPS], case.obs_var, case.observed)
    return da.StrongConstraint(model, observations, background, case.background_var)


def solve(problem: da.StrongConstraint, backend: str = "auto") -> da.Solution:
    limits = {"max_evaluations": peers.BUDGET, "ftol": peers.FTOL}
    solver = da.GaussNewton(search=da.Regularization())
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", da.ConvergenceWarning)
        return da.solve(problem, solver, backend=backend, history=False, progress=False, **limits)


def ours(case: peers.Case, model: Any, backend: str, device: str = "cpu") -> Callable[..., Any]:
    return lambda *rows: (
        solve(problem_of(case, model, *rows).to(device), backend).cost.cpu().numpy()
    )


def first_call(name: str, members: int, form: list[str] | None) -> float:
    """Time the first solve of this process: the peer's in this ``form``, or else ours."""
    timing.use_cores(1)
    model, *rows = twin(CASES[name], members)
    run = peers.jax_reg(CASES[name], *form) if form else ours(CASES[name], model, "auto")
    return timing.timed(lambda: run(*rows))[0]


def on_threads(name: str, members: int, cores: list[int]) -> list[float]:
    """Time our solve on one thread and on two."""
    model, *rows = twin(CASES[name], members)
    run = ours(CASES[name], model, "native")
    return list(timing.on_threads(lambda: run(*rows), cores, 12))


def kernel_report(name: str, problem: da.StrongConstraint) -> list[Any]:
    """Return the shares of the solve in the model's kernels and in QR, and the former's rate."""
    with timing.kernel_clock() as kernels:
        seconds, solution = timing.timed(lambda: solve(problem, "native"))
    spent = [sum(t for names, t in kernels.items() if key in names) for key in ("steps", "damping")]
    step, adjoint = FLOPS[name]
    jacobian = step + len(CASES[name].observed) * adjoint
    work = step * solution.function_evaluations + jacobian * solution.jacobian_evaluations
    rate, peak = peers.STEPS * float(work.sum()) / spent[0], timing.peak_flops()
    shares = [f"{part / seconds:.0%}" for part in spent]
    return [name, *shares, rate / 1e9, peak / 1e9, f"{rate / peak:.0%}"]


def fastest_form(case: peers.Case, rows: list[Any], quick: bool) -> tuple[str, str]:
    """Try the peer's layouts in reverse mode, and then the best of them in forward mode."""

    @functools.cache
    def seconds(form: tuple[str, str]) -> float:
        run = peers.jax_reg(case, *form)
        return timing.best_time(lambda: run(*rows), 1)[0]

    if quick:
        return "map", "jacrev"
    best = min(((layout, "jacrev") for layout in ("vmap", "map", "map8")), key=seconds)
    return min((best, (best[0], "jacfwd")), key=seconds)


def compare(name: str, members: int, quick: bool) -> tuple[str, str] | None:
    """Print the table of one model, and return the peer's best form."""
    case, part, form = CASES[name], max(members // 16, 1), None
    model, *rows = twin(case, members)
    run = ours(case, model, "native")
    solve_all = functools.partial(run, *rows)
    own, costs = timing.best_time(solve_all, 5)
    tools = {"torchda, eager": (ours(case, model, "eager"), part if case.n > 3 else members)}
    if "cuda" in timing.devices():
        tools["torchda, CUDA"] = ours(case, model, "auto", "cuda"), members
    if importlib.util.find_spec("jax"):
        form = fastest_form(case, [r[:part] for r in rows], quick)
        tools[f"JAX by hand ({', '.join(form)})"] = peers.jax_reg(case, *form), members
    if importlib.util.find_spec("optimistix") and not quick:
        tools["Optimistix, its own LM"] = peers.optimistix_lm(case, "map"), part
    tools["SciPy loop, its own method"] = peers.scipy_loop(case), min(part, 4 if case.n > 3 else 30)

    table, repeats = [], 1 if case.n > 3 else 3
    for tool, (run, count) in tools.items():
        call = functools.partial(run, *(r[:count] for r in rows))
        warms_up = not tool.startswith(("SciPy", "torchda, eager"))
        seconds, found = timing.best_time(call, repeats) if warms_up else timing.timed(call)
        if tool.startswith("JAX"):
            own, seconds = timing.in_turns(solve_all, call, 4 if case.n > 3 or quick else 20, 4)
        seconds, ratios = seconds * members / count, found / costs[:count]
        equal = np.mean(abs(ratios - 1) < 1e-6)
        # Chaos amplifies rounding, so a few members take another path.
        if "own" not in tool and not (equal >= 0.75 and abs(np.median(ratios) - 1) < 1e-6):
            raise SystemExit(f"{tool} and torchda agree on only {equal:.0%} of the final costs")
        table.append([tool, seconds, f"{equal:.1%}", np.median(ratios)])
    table = [
        [tool, s, s / own, *rest] for tool, s, *rest in [["torchda, native", own, "", ""], *table]
    ]
    header = ["Tool", "Seconds", "Over ours", "Equal costs", "Median cost over ours"]
    print_table(f"{name}, {members:,} members", header, table)
    return form


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small run, for a check")
    quick = parser.parse_args().quick
    cores = timing.available_cores()
    timing.use_cores(1)
    members = {name: count // 32 if quick else count for name, count in MEMBERS.items()}
    forms = {name: compare(name, members[name], quick) for name in CASES}
    reports = [kernel_report(n, problem_of(c, *twin(c, members[n]))) for n, c in CASES.items()]
    header = ["Model", "Model kernels", "QR kernel", "GFLOP/s", "Peak GFLOP/s", "Of peak"]
    print_table("The kernels' share of the solve, and the model kernels' rate", header, reports)

    name, module = "Lorenz-96", "experiments.benchmarks.strong"
    sizes, table = (name, members[name]), []
    if forms[name]:
        own, peer = (
            timing.in_new_process(module, "first_call", *sizes, f) for f in (None, forms[name])
        )
        table.append(["First call in a new process, against JAX's", own, peer, peer / own])
    one, two = timing.in_new_process(module, "on_threads", *sizes, cores)
    table.append(["Two threads, against one", two, one, one / two])
    print_table(name, ["", "Seconds", "Against", "Ratio"], table)


if __name__ == "__main__":
    main()
