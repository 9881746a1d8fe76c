"""Accuracy profiles, which compare solvers on a batch of problems."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchda.api.solution import Solution
from torchda.tensors import as_real


def solved(solutions: Mapping[str, Solution], tolerances: Any) -> dict[str, Tensor]:
    """Return which members each solver solved to each tolerance, ``(*tolerances, *batch)``.

    As in Cartis et al., a member is solved if (J - J*) / (J₀ - J*) ≤ τ. J is the cost at the last
    iterate, J₀ at the first guess, and J* the lowest J of all the solvers. The mean over the batch
    is the accuracy profile.

    Args:
        solutions: Solutions of one problem, with their histories, by any name.
        tolerances: τ, a number or an array.
    """
    shapes = {solution.batch_shape for solution in solutions.values()}
    if len(shapes) != 1:
        raise ValueError(f"solutions must be of one problem, but their batch shapes are {shapes}")
    last = {}
    for name, solution in solutions.items():
        if "cost" not in solution.history:
            raise ValueError(f"solution {name!r} has no history: solve with history=True")
        # Not solution.cost, which for a member that diverged is that of its best iterate.
        costs = solution.history.cost
        last[name] = costs.gather(-1, solution.iterations[..., None])[..., 0].nan_to_num(torch.inf)
    best = torch.stack(list(last.values())).amin(0)
    tau = as_real(tolerances, "tolerances").to(best.device)
    bound = tau.reshape(*tau.shape, *[1] * best.ndim) * (costs[..., 0] - best).clamp(min=0)
    return {name: cost - best <= bound for name, cost in last.items()}
