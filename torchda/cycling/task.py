"""What ``Windows`` asks of the analysis of one window, and what it gets back."""

from __future__ import annotations

from typing import NamedTuple

from torch import Tensor

from torchda.problems.window import Window
from torchda.solvers.base import Run
from torchda.solvers.ensemble.filter_pass import Carry, Tables


class Task(NamedTuple):
    """One window. Its steps count from its own start."""

    window: Window
    carry: Carry
    steps: list[int]  #: of the observation times that it covers
    new: int  #: how many of the last of those it assimilates
    following: int  #: where the next window starts
    run: Run
    reject: float | None
    likelihood: bool = False  #: whether the window's term of the likelihood is wanted


class Analyzed(NamedTuple):
    """The results of one window. States are followed by the parameters."""

    #: ``prior`` at the new times and ``smoothed`` at all, ``(members, times, n + k)``, each with
    #: any ``_std``; and any other table of the new times.
    tables: Tables
    chi2: Tensor  #: ``(members,)``
    status: Tensor
    carry: Carry  #: at the step ``following``
    #: For each of the user's instruments, on the window's rows.
    rejected: list[Tensor] | None = None
