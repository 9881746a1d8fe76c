"""Cycled runs as NetCDF files."""

import copy
import dataclasses
import json
import pickle
import weakref

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from torch import nn

import torchda as da
from tests.released import cases
from torchda.cycling.encoding import CLASSES, Decoder, Encoder
from torchda.losses import Loss


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.nc"


def same(first, second):
    np.testing.assert_equal(*(cases.fields(run, cases.RUN_FIELDS) for run in (first, second)))


LOCAL = da.GaspariCohn(3, period=8)
LEARNING = {
    "adaptive": {"method": da.LETKF(5, inflation="adaptive", localization=LOCAL), "reject": 1.0},
    "carried": {"window": 2, "carry_covariance": True, "reject": 1.0, "max_iterations": 1},
    "low rank": {"window": 2, "carry_covariance": True, "rank": 2, "max_iterations": 1},
    "envar": {"method": da.EnVar(4, localization=LOCAL), "window": 2, "max_iterations": 1},
}


@pytest.mark.filterwarnings("ignore::torchda.ConvergenceWarning")
@pytest.mark.parametrize("name", LEARNING)
def test_what_a_run_has_learned_is_kept(name, path):
    def results(run):
        return cases.fields(run, [*cases.RUN_FIELDS, "rejected", "inflation", "lost"])

    problem = cases.on_ring(cases.ring(cases.EARLY), 1.0)
    run = da.cycle(problem, backend="eager", **LEARNING[name])
    run.save(path)
    np.testing.assert_equal(results(da.load(path)), results(run))
    np.testing.assert_equal(run.to_xarray().status.values, run.statuses.numpy())
    later, loaded = cases.ring(cases.LATE), da.load(path, da.models.Lorenz96(8))
    np.testing.assert_equal(results(loaded.resume(later)), results(run.resume(later)))


class Tank(nn.Module):
    def __init__(self, leak=0.1, area=2.0):
        super().__init__()
        self.leak, self.area = nn.Parameter(torch.tensor(leak)), nn.Parameter(torch.tensor(area))

    def forward(self, x, u):
        return x - self.leak * x + u / self.area


def tanks(model):
    """Two series from a table, at times of their own, with inputs and parameters."""
    start = pd.Timestamp("2024-01-01")
    hours = [1, 2.5, 4, 7, 8, 1.25, 3, 7.5, 9]
    table = pd.DataFrame({"time": start + pd.to_timedelta(hours, "h"), "1e3 $x": np.cos(hours)})
    table["site"] = ["007"] * 5 + ["nan?"] * 4
    options = {"step": "1h", "start": start, "batch": "site", "exact_times": True, "std": 0.3}
    cut = table.time < start + pd.Timedelta("5h")
    early, late = (da.read_observations(table[rows], **options) for rows in (cut, ~cut))
    rain = pd.DataFrame({"rain (mm)": np.arange(12.0)}, pd.date_range(start, periods=12, freq="h"))
    known = {"inputs": da.read_inputs(rain, like=early), "parameters": {"area": [20.0, 30.0]}}
    return da.WeakConstraint(model, early, [0.5], 1.0, 0.1, {"leak": 0.01}, **known), late


def test_inputs_parameters_and_the_labels_of_a_file_are_kept(path):
    problem, late = tanks(Tank())
    run = da.cycle(problem.to(torch.float32), da.EnKS(8, lag=1), backend="eager")
    run.note = {"tensor": "007", 3: [np.datetime64("2020-01"), float("inf"), "\0é"]}
    run.save(path)
    opened, loaded = da.load(path), da.load(path, model=Tank())
    same(opened, run)
    assert opened.labels == loaded.labels == run.labels and opened.note == run.note
    assert run.labels.members == ("007", "nan?") and run.labels.input_names == ("rain",)
    same(loaded.resume(late), run.resume(late))
    assert torch.equal(loaded.forecast_ensemble(3), run.forecast_ensemble(3))
    torch.testing.assert_close(
        opened.innovation_statistics().mean, run.innovation_statistics().mean
    )
    with xr.open_dataset(path) as dataset:
        assert dataset["mean"].dims == ("member", "time", "state")
        assert list(dataset.state.values) == ["1e3 $x"] and dataset.label[0] == "007"
        assert dataset.time[0] == np.datetime64("2024-01-01T01")
        np.testing.assert_equal(dataset["parameter.leak"].values, run.parameters["leak"].numpy())
        np.testing.assert_equal(dataset.innovations.values, run.innovations.numpy())


def test_a_run_without_its_model_says_what_it_needs_and_can_be_kept_again(path):
    run = cases.run("enks")
    run.save(path)
    opened = da.load(path)
    for go_on in (lambda: opened.forecast(1), lambda: opened.resume(cases.later("enks"))):
        with pytest.raises(ValueError, match=r"load\(path, model=..., background_cov=...\)"):
            go_on()
    pickle.loads(pickle.dumps(copy.deepcopy(opened))).save(path)
    loaded = da.Cycled.load(path, run.problem.model, background_cov=cases.Doubled())
    assert torch.equal(loaded.forecast(2), run.forecast(2))


class Scaled(da.Covariance):
    per_member = {"std": 1}  # noqa: RUF012

    def __init__(self, std):
        self.std, self.batch_shape = std, tuple(std.shape[:-1])

    def color(self, v):
        return v * self.aligned(self.std, v.ndim)

    def whiten(self, x):
        return x / self.aligned(self.std, x.ndim)


@dataclasses.dataclass(frozen=True)
class Patient(da.Armijo):
    patience: int = 1


class Labeled(da.StrongConstraint):
    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.site = "north"


def test_the_users_own_objects_are_asked_for_by_name(path):
    def observed(steps):
        values = cases.values(steps, [0.1, 0.4], (2, 2))
        return da.Observations(values, steps, cases.Doubled(), cases.squared)

    cov = Scaled(1 + cases.noise(2, 2, 3).square())
    problem = Labeled(cases.lorenz(), observed(cases.EARLY), cases.START, cov)
    options = {"window": 3, "max_iterations": 2, "backend": "eager"}
    run = da.cycle(problem, da.GaussNewton(Patient()), **options)
    run.figure = object()
    with pytest.warns(UserWarning, match=r"\['figure'\] .* not saved"):
        run.save(path)
    same(da.load(path), run)
    own = {"operator": cases.squared, "cov": cases.Doubled(), "background_cov": cov}
    own |= {"search": Patient(), "problem_class": Labeled, "model": cases.lorenz()}
    loaded = da.Cycled.load(path, **own)
    same(loaded.resume(observed(cases.LATE)), run.resume(observed(cases.LATE)))
    assert type(loaded.problem) is Labeled and loaded.problem.site == "north"

    with pytest.raises(TypeError, match=r"needs .*operator \(it was squared\).*search \(it was"):
        da.load(path, cases.lorenz())
    with pytest.raises(TypeError, match="does not ask for opertor="):
        da.Cycled.load(path, **own, opertor=cases.squared)
    for wrong, message in [
        ({"operator": lambda x: x[:, :2]}, "the result of operator differs"),
        ({"cov": da.DiagonalCovariance(3.0)}, "cov is another covariance"),
        ({"cov": 4.0}, "cov must be the Doubled"),
        ({"search": Patient(patience=2)}, r"search is Patient.*patience=2.*patience=1"),
        ({"model": da.models.Lorenz63}, "it is the class Lorenz63"),
    ]:
        with pytest.raises(ValueError, match=message):
            da.Cycled.load(path, **own | wrong)


def test_another_model_is_noticed(path):
    run = cases.run("filter")
    run.save(path)
    for model, message in [
        (da.models.Lorenz63(dt=0.02), "dt differs"),
        (da.models.Lorenz63(dt=0.01, sigma=10.001), "a step of model differs.*check=False"),
        (da.models.Lorenz63(dt=0.01, scheme="rk2"), "a step of model differs"),
        (da.models.Lorenz63(dt=0.01, rho=27.0), "own value of 'rho' differs by 1"),
        (da.models.Lorenz96(), "does not fit the run"),
    ]:
        with pytest.raises(ValueError, match=message):
            da.load(path, model)
    changed = da.Cycled.load(path, da.models.Lorenz63(dt=0.01, sigma=11.0), check=False)
    assert torch.equal(changed.mean, run.mean) and not changed.forecast(1).equal(run.forecast(1))


def test_damaged_and_newer_files_are_refused(path):
    cases.run("4dvar").save(path)
    whole, original = path.read_bytes(), xr.load_dataset(path)
    text = original.resume_text.values.tobytes()
    assert json.loads(text)["state"]

    def edited(old, new):
        assert old in text
        changed = np.frombuffer(text.replace(old, new), np.uint8)
        return original.drop_vars("resume_text").assign(resume_text=("byte", changed))

    for dataset, message in [
        (original.assign_attrs(format_version=99), "version 99.*upgrade torchda"),
        (edited(b'["version", ', b'["version", 9'), "newer.*upgrade torchda"),
        (original.drop_vars("mean"), "damaged or was edited: it lacks 'mean'"),
        (original.isel(time=[0]), "damaged or was edited"),
        (edited(b'"DiagonalCovariance"', b'"Fraction"'), "names the class 'Fraction'"),
        (edited(b'"variance"', b'"whiten"'), "replaces DiagonalCovariance.whiten"),
        (edited(b'"<f8"', b'"O"'), "array of the type object"),
    ]:
        dataset.to_netcdf(path)
        with pytest.raises(ValueError, match=message):
            da.load(path, cases.lorenz())
    for content, message in [
        (whole[:-100], "truncated"),
        (whole.replace(b"carry", b"carrx"), "dam"),
    ]:
        path.write_bytes(content)
        with pytest.raises(ValueError, match=message):
            da.load(path)


def test_a_solution_is_no_run(path):
    da.solve(da.LeastSquares(lambda x: x - 1, [0.0]), backend="eager").save(path)
    with pytest.raises(TypeError, match="model is for a cycled run"):
        da.load(path, cases.lorenz())
    with pytest.raises(ValueError, match="holds a torchda solution"):
        da.Cycled.load(path)


def test_every_public_class_that_a_run_can_hold_is_listed():
    bases = da.Covariance, da.Solver, da.Step, da.Search, Loss
    classes = [c for name in da.__all__ if isinstance(c := getattr(da, name), type)]
    assert {c for c in classes if issubclass(c, bases)} - set(bases) <= set(CLASSES.values())


def test_the_encoding_keeps_values_types_and_the_order_in_memory():
    table = cases.noise(3, 4, 5)
    tensors = [table.permute(2, 0, 1), table[0, 0].expand(7, 5), table[:0], table.sum()]
    tensors += [table > 0, torch.fft.fft(table), table.bfloat16(), torch.arange(3)]
    plain = [list(range(100)), (2**70, -0.0, "1", None, True), {("list",): {}}, range(3, 9, 2)]
    arrays = [np.array(["a", "bc"]), np.array([1, "a"], object), np.timedelta64(1, "M")]
    encoder = Encoder({}, pytest.fail)
    text = json.dumps(encoder.encode([tensors, plain, arrays]), allow_nan=False)
    found = Decoder({}, encoder.data(), [], pytest.fail, True).decode(json.loads(text))
    torch.testing.assert_close(found[0], tensors, rtol=0, atol=0)
    assert [t.stride() for t in found[0][:2]] == [t.stride() for t in tensors[:2]]
    assert repr(found[1:]) == repr([plain, arrays])


def test_the_arrays_of_a_file_are_freed_without_the_garbage_collector():
    decoder = Decoder({}, None, [], print, on_cpu=True)
    assert decoder.decode({"tuple": [1, {"float": "inf"}]}) == (1, float("inf"))
    held = weakref.ref(decoder)
    del decoder
    assert held() is None
