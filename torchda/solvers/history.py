"""What happened at each iteration.

A solver appends to a ``Log``. ``Solution.history`` is a ``History``, which makes tables of it.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator, Mapping, Sequence

import torch
from torch import Tensor


class Log:
    """Rows of the members that took part in each iteration, kept as they come.

    ``count`` is the size of the batch. Iteration 0 is the first guess.

    >>> log = Log(2)
    >>> log.add(0, torch.tensor([0, 1]), {"cost": torch.tensor([4.0, 9.0])})
    >>> log.add(1, torch.tensor([1]), {"cost": torch.tensor([1.0])})
    >>> log.table("cost").tolist()
    [[4.0, nan], [9.0, 1.0]]
    """

    def __init__(self, count: int) -> None:
        self.count = count
        self.entries: list[tuple[int | Tensor, Tensor, Mapping[str, Tensor]]] = []

    def add(self, iteration: int, members: Tensor, columns: Mapping[str, Tensor]) -> None:
        """Keep tensors ``(rows, ...)``, which must not be changed afterwards."""
        self.entries.append((iteration, members, columns))

    def copy_last(self) -> None:
        """Put copies in place of the tensors last added, whose memory will be written again."""
        iteration, members, columns = self.entries.pop()
        copies = {name: column.clone() for name, column in columns.items()}
        self.entries.append((iteration, members.clone(), copies))

    def extend(self, sequel: Log, members: Tensor, iterations: Tensor, evaluations: Tensor) -> None:
        """Add a further run of ``members``, which starts after their iterations and evaluations."""
        for iteration, rows, columns in sequel.entries:
            counted = {**columns, "evaluations": columns["evaluations"] + evaluations[rows]}
            self.entries.append((iterations[rows] + iteration, members[rows], counted))

    @classmethod
    def joined(cls, logs: Sequence[Log]) -> Log:
        """Return the log of several batches laid end to end."""
        whole = cls(0)
        for log in logs:
            whole.entries += [(i, rows + whole.count, values) for i, rows, values in log.entries]
            whole.count += log.count
        return whole

    @classmethod
    def of(cls, count: int, tables: Mapping[str, Tensor]) -> Log:
        """Return the log whose ``table`` gives these."""
        log = cls(count)
        for name, table in tables.items():
            members = torch.arange(count, device=table.device)
            for iteration, column in enumerate(table.unbind(1)):
                log.add(iteration, members, {name: column})
        return log

    def names(self) -> list[str]:
        """Return the names of the columns, in the order in which they first came."""
        return list({name: None for _, _, columns in self.entries for name in columns})

    def table(self, name: str) -> Tensor:
        """Return ``(members, iterations + 1, ...)``, padded with NaN, or zero if not real."""
        found = [(i, rows, columns[name]) for i, rows, columns in self.entries if name in columns]
        if not found:
            raise KeyError(name)
        _, _, like = found[0]
        length = 1 + max(i if isinstance(i, int) else int(i.max()) for i, _, _ in self.entries)
        tail = map(max, zip(*(values.shape[1:] for _, _, values in found), strict=True))
        table = like.new_full(
            (self.count, length, *tail), torch.nan if like.is_floating_point() else 0
        )
        for iteration, members, values in found:
            corner = [slice(size) for size in values.shape[1:]]
            table[(slice(None), slice(None), *corner)][members, iteration] = values
        return table


class History(Mapping[str, Tensor]):
    """Tables ``(..., iterations + 1)``, by name or as attributes.

    Entry 0 is the first guess, and entry k the k-th trial step. After a member has ended its
    entries are NaN, or zero in a table of flags or counts.

    Attributes:
        cost: J at the iterate that the member holds after the trial.
        trial_cost: J at the trial point.
        accepted: Whether the trial point was taken.
        gradient_norm: The norm of the gradient where the trial started, in the solver's variables.
        step_norm: The norm of the trial step, in the solver's variables.
        damping: The damping of the trial, for a search that damps.
        step_length: Its share of the full step, for a search that does not.
        evaluations: Function plus Jacobian evaluations so far.
    """

    def __init__(self, log: Log, batch_shape: Sequence[int]) -> None:
        self.log, self.batch_shape = log, tuple(batch_shape)

    @functools.cached_property
    def _tables(self) -> dict[str, Tensor]:
        return {}

    def __getitem__(self, name: str) -> Tensor:
        if name not in self._tables:
            table = self.log.table(name)
            self._tables[name] = table.reshape(*self.batch_shape, *table.shape[1:])
        return self._tables[name]

    def __getattr__(self, name: str) -> Tensor:
        if name.startswith("_") or name == "log":
            raise AttributeError(name)
        try:
            return self[name]
        except KeyError:
            raise AttributeError(f"the history has no {name!r}: it has {list(self)}") from None

    def __iter__(self) -> Iterator[str]:
        return iter(self.log.names())

    def __len__(self) -> int:
        return len(self.log.names())

    def __repr__(self) -> str:
        return f"History({', '.join(self)})"
