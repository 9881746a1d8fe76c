"""Order the forms of a solve by their predicted time, with each build spread over the solves.

``costs`` predicts one solve. This says how many there will be: as the caller expects, or as many as
the process has run with the same functions.
"""

from __future__ import annotations

import contextlib
from collections import OrderedDict
from collections.abc import Iterator, Mapping, Sequence
from contextvars import ContextVar

from torchda.engine.costs import Cost, Workload
from torchda.jit.ir.tape import Tape

#: The back end behind each form, which is a way of running a function.
FORMS = {
    "unrolled": "native",
    "looped": "native",
    "threads": "cuda",
    "compile": "compile",
    "interpreted": "eager",
    "eager": "eager",
}
#: Whoever names the native back end wants fast kernels, so its form is chosen for this many solves.
NAMED_SOLVES = 10

# For each set of functions seen lately and each native form, the seconds of its build that are
# amortized: all once it is built, and before that the time that solves without it have lost.
_paid: OrderedDict[tuple[tuple[str, ...], str, bool], float] = OrderedDict()
_REMEMBERED = 256
_expected: ContextVar[int | None] = ContextVar("expected_solves", default=None)


@contextlib.contextmanager
def expecting_solves(times: int) -> Iterator[None]:
    """Choose back ends for so many like solves, whatever this process has run before.

    The choice, and with it the rounding, is then the same in every process.
    """
    token = _expected.set(times)
    try:
        yield
    finally:
        _expected.reset(token)


def expected_solves() -> int | None:
    """Return the number that ``expecting_solves`` has set, if any."""
    return _expected.get()


def ranked_for(solves: int, forms: Sequence[str], cost: Mapping[str, Cost]) -> list[str]:
    """Return the forms by the time of one build and so many ``solves``, the least first."""
    total = {form: price.build + solves * price.run for form, price in cost.items()}
    return sorted(forms, key=lambda form: total.get(form, 0))


def ranked_by_history(
    forms: Sequence[str], cost: Mapping[str, Cost], tapes: Sequence[Tape], work: Workload
) -> list[str]:
    """Return the forms by the time of this solve, less what earlier ones have paid of a build.

    This solve is then added to the account, so that small solves in a row add up to a build.
    """
    key = tuple(tape.key for tape in tapes)
    entries = {form: (key, form, work.vectors > 0) for form in forms if FORMS[form] == "native"}
    seconds = {form: cost[form].build + cost[form].run for form in forms}
    for form, entry in entries.items():
        seconds[form] -= min(cost[form].build, _paid.get(entry, 0))
    ranked = sorted(forms, key=seconds.__getitem__)

    # The forms on scalars cannot call torch for an operation that has no rule.
    refused = ("unrolled", "interpreted") if any(tape.lacks_rules for tape in tapes) else ()
    chosen = next(form for form in ranked if form not in refused)
    for form, entry in entries.items():
        lost = cost[form].build if form == chosen else cost[chosen].run - cost[form].run
        _paid[entry] = _paid.pop(entry, 0) + max(lost, 0)
    while len(_paid) > _REMEMBERED:
        _paid.popitem(last=False)
    return ranked
