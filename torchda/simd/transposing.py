"""The functions that move numbers between a tensor's rows and a kernel's lanes."""

from __future__ import annotations

from typing import TYPE_CHECKING

from torchda.simd.values import INDEX, Array, Rows, Value

if TYPE_CHECKING:
    from torchda.simd.builder import Builder


def transposer(k: Builder, verb: str) -> str:
    """Define ``read`` or ``write``. Lanes past the end of the batch repeat its last member."""
    types = dict.fromkeys(("lanes", "rows", "stride", "index", "first", "count", "n"), INDEX)
    types.update(lanes="ptr", rows="ptr", index="ptr")
    lanes, rows, stride, index, first, count, n = values = [
        Value(k, type, f"%{name}") for name, type in types.items()
    ]
    group = min(k.lanes, 4)
    with k.range(0, k.lanes, group) as lane:
        members = (k.minimum(first + lane + offset, count - 1) for offset in range(group))
        starts = [Rows(rows, stride, index).row(member) for member in members]
        with k.range(n) as column:
            vector = Array(lanes, k.scalar).at(column * k.lanes + lane)
            for offset, start in enumerate(starts):
                ends = start.at(column).pointer, vector.at(offset).pointer
                source, target = ends if verb == "read" else ends[::-1]
                number = k.emit(k.scalar, f"load {k.scalar}, {source}")
                k.lines.append(f"store {number}, {target}")
    return k.function(f"internal void @{verb}({', '.join(map(str, values))}) noinline")
