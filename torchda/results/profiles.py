"""Accuracy profiles, which compare solvers on a batch. ``plot.profiles`` draws them."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchda.core.tensors import as_real
from torchda.results.solution import Solution


def solved(solutions: Mapping[str, Solution], tolerances: Any) -> dict[str, Tensor]:
    """Return which members each solver solved to each tolerance, ``(*tolerances, *batch)``.

    As in Cartis et al., a member is solved if (J - J*) / (J₀ - J*) ≤ τ. J is the cost at the last
    iterate, J₀ at the first guess, and J* the lowest J of all the solvers. The mean over the batch
    is the accuracy profile.

    Args:
        solutions: Solutions of one problem, with their histories, by any name.
        tolerances: τ, a number or an array.

    Example:
        >>> problem = da.LeastSquares(lambda x: x**2 - 4, [10.0])
        >>> runs = {str(k): da.solve(problem, max_iterations=k, backend="eager") for k in (1, 50)}
        >>> da.solved(runs, 1e-6)
        {'1': tensor(False), '50': tensor(True)}
    """
    shapes = {solution.batch_shape for solution in solutions.values()}
    if len(shapes) != 1:
        raise ValueError(f"solutions must be of one problem, but their batch shapes are {shapes}")
    last, firsts = {}, []
    for name, solution in solutions.items():
        if "cost" not in solution.history:
            raise ValueError(f"solution {name!r} has no history: solve with history=True")
        # Not solution.cost, which for a member that diverged is that of its best iterate.
        costs = solution.history.cost
        last[name] = costs.gather(-1, solution.iterations[..., None])[..., 0].nan_to_num(torch.inf)
        firsts.append(costs[..., 0])
    # A solver of a single pass, such as EnKS, does not evaluate the first guess.
    first = functools.reduce(lambda a, b: b.where(~b.isnan(), a), firsts)
    best = torch.stack(list(last.values())).amin(0)
    if first.isnan().all() and best.isfinite().any():
        raise ValueError("no solution has the cost of the first guess: add an iterative solver's")
    tau = as_real(tolerances, "tolerances").to(best.device)
    bound = tau.reshape(tau.shape + (1,) * best.ndim) * (first - best).clamp(min=0)
    return {name: cost - best <= bound for name, cost in last.items()}
