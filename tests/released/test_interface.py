"""Programs written against a release keep working."""

import json
from pathlib import Path

import pytest

from tests.released.interface import arguments, breaks, interface

RELEASES = sorted(Path(__file__).parent.glob("*/interface.json"))


@pytest.mark.parametrize("file", RELEASES, ids=lambda file: file.parent.name)
def test_every_released_name_keeps_its_signature(file):
    assert list(breaks(json.loads(file.read_text()), interface())) == []


@pytest.mark.parametrize(
    ("changed", "fault"),
    [
        (lambda a, b=1, d=0, *, c=2, e=3: 0, None),
        (lambda a=0, b=1, c=2: 0, None),
        (lambda a, b=1: 0, "f lost c"),
        (lambda a, d=0, b=1, *, c=2: 0, "f moved b"),
        (lambda a, *, b=1, c=2: 0, "f moved b"),
        (lambda a, b=5, *, c=2: 0, "f changed the default of b from 1 to 5"),
        (lambda a, b=1, *, c: 0, "f changed the default of c from 2 to required"),
        (lambda a, b=1, *, c=2, d: 0, "f now requires d"),
        (None, "f is gone"),
    ],
)
def test_additions_pass_and_other_changes_fail(changed, fault):
    old = {"f": arguments(lambda a, b=1, *, c=2: 0)}
    new = {"g": {}} | ({"f": arguments(changed)} if changed else {})
    assert list(breaks(old, new)) == ([fault] if fault else [])
