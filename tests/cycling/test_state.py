"""The state of a ``Cycled``, in a pickle and in a file."""

import copy
import functools
import io
import pickle

import numpy as np
import pytest
import torch
import xarray as xr

import torchda as da
from tests.released import cases
from torchda import legacy

PUBLIC = {*da.__all__, *da.models.__all__, "LabeledObservations", "Clock"}
OWN = {"instruments": {"operator2": cases.squared}, "enks": {"background_cov": cases.Doubled()}}


class Listing(pickle.Unpickler):
    """Notes the names of torchda that a pickle holds."""

    def __init__(self, pickled):
        super().__init__(io.BytesIO(pickled))
        self.names = set()

    def find_class(self, module, name):
        if module.startswith("torchda"):
            self.names.add(name)
        return super().find_class(module, name)


def resumed(run, name):
    return cases.run_contents(run.resume(cases.later(name)))


@functools.cache
def reference(name):
    """Return a run, which no test changes, and what it gives when it goes on."""
    run = cases.run(name)
    return run, resumed(run, name)


@pytest.mark.parametrize("name", cases.RUNS)
def test_a_pickle_names_no_private_class_and_resumes_exactly(name):
    run, expected = reference(name)
    listing = Listing(pickle.dumps(run))
    loaded = listing.load()
    assert "Cycled" in listing.names and listing.names <= PUBLIC
    assert repr(loaded) == repr(run)
    np.testing.assert_equal(resumed(loaded, name), expected)


@pytest.mark.filterwarnings("ignore:every window pulls")
@pytest.mark.parametrize("name", "filter letkf enks ienks instruments bounded weak alpha".split())
def test_a_run_is_read_without_a_model_and_resumes_exactly_with_one(name, tmp_path):
    run, expected = reference(name)
    run.save(path := tmp_path / "run.nc")
    opened = da.load(path)
    np.testing.assert_equal(*(cases.fields(r, cases.RUN_FIELDS) for r in (opened, run)))
    assert opened.problem is None and repr(opened) == repr(run)
    xr.testing.assert_identical(opened.to_xarray(), run.to_xarray())

    model = cases.RUNS[name][1](cases.later(name)).model
    loaded = da.Cycled.load(path, model, **OWN.get(name, {}))
    np.testing.assert_equal(resumed(loaded, name), expected)


def test_a_model_may_hold_its_own_run():
    run = cases.run("filter")
    run.problem.model.last_run, run.note = run, "mine"
    for model in (pickle.loads(pickle.dumps(run.problem.model)), copy.deepcopy(run.problem.model)):
        assert model.last_run.note == "mine" and model.last_run.problem.model is model
        assert torch.equal(model.last_run.forecast(2), run.forecast(2))


def test_a_newer_version_is_refused():
    state = cases.run("4dvar").__getstate__()
    with pytest.raises(ValueError, match=r"format version 99.*upgrade torchda"):
        object.__new__(da.Cycled).__setstate__(state | {"version": 99})


def test_every_released_name_unpickles_to_the_object_of_today():
    for module, names in legacy.RELEASED.items():
        for name in names.split():
            found = pickle.loads(f"ctorchda.{module}\n{name}\n.".encode())
            assert found is getattr(da, name, getattr(da.models, name, found))
            assert callable(found)
