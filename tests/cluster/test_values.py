"""Equal values have one fingerprint, however they were built. Different ones do not."""

import functools
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import sparse

from torchda.cluster.fingerprint import fingerprint

FRAME = pd.DataFrame(np.eye(2), columns=["a", "b"])
FIELD = xr.DataArray([1.0, 2.0], {"x": [3, 4]})
CASES = {
    "path": (Path("a") / "b", Path("a/./b"), Path("a/c")),
    "byte order": (np.ones(2, "<f8"), np.ones(2, ">f8"), np.ones(2, "<f4")),
    "mask": (np.ma.array([1, 2]), np.ma.array([1, 2], mask=False), np.ma.array([1, 2], mask=True)),
    "decimal": (Decimal("1.50"), Decimal("1.5"), Decimal("1.6")),
    "partial": (
        functools.partial(dict, a=1, b=2),
        functools.partial(dict, b=2, a=1),
        functools.partial(dict, a=2, b=1),
    ),
    "sparse": (
        sparse.coo_array([[0.0, 2.0]]),
        sparse.coo_array(([1.0, 1.0], ([0, 0], [1, 1]))),
        sparse.coo_array([[2.0, 0.0]]),
    ),
    "frame": (FRAME, FRAME[["a"]].assign(b=[0.0, 1.0]), FRAME[["b", "a"]]),
    "series": (pd.Series([1, 2]), pd.Series([1, 2], [0, 1]), pd.Series([1, 2], [1, 0])),
    "field": (FIELD, xr.concat([FIELD[:1], FIELD[1:]], "x"), FIELD.assign_coords(x=[3, 5])),
    "dataset": (xr.Dataset({"h": FIELD}), FIELD.to_dataset(name="h"), xr.Dataset({"h": -FIELD})),
}


@pytest.mark.parametrize(("one", "equal", "other"), CASES.values(), ids=CASES)
def test_only_the_value_counts(one, equal, other):
    assert fingerprint(one) == fingerprint(equal) != fingerprint(other)
