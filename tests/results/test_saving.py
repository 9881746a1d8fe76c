import os
import pickle
from pathlib import Path

import numpy as np
import pytest
import torch

import torchda as da
from torchda.results import stored
from torchda.results.solution import restored
from torchda.results.stored import Stored

xr = pytest.importorskip("xarray")
netCDF4 = pytest.importorskip("netCDF4")

FIELDS = """x trajectory std trajectory_std model_error ensemble parameters parameter_std cost
status iterations function_evaluations jacobian_evaluations implausible converged history""".split()


def window(batch=(3,), dtype=torch.float64, kind="StrongConstraint", **options):
    generator = torch.Generator().manual_seed(0)
    model = da.models.Lorenz63(dt=0.02)
    truth = torch.tensor([1.0, 2.0, 20.0], dtype=dtype)
    values = da.rollout(model, truth, steps=6).detach()[::2]
    values = values + 0.1 * torch.randn(*batch, 4, 3, generator=generator, dtype=dtype)
    observations = da.Observations(values, [0, 2, 4, 6], 0.01)
    return getattr(da, kind)(model, observations, truth + 0.1, 1.0, **options)


def solved(problem, *solver, **options):
    return da.solve(problem, *solver, backend="eager", **options)


@pytest.fixture(scope="module")
def solution():
    return solved(window(estimate=["rho"], start_time=5.0), max_iterations=40)


@pytest.fixture
def path(solution, tmp_path):
    solution.save(tmp_path / "result.nc")
    return tmp_path / "result.nc"


def assert_same(loaded, original):
    for name in FIELDS:
        assert hasattr(loaded, name) == hasattr(original, name), name
        if hasattr(original, name):
            pair = getattr(loaded, name), getattr(original, name)
            torch.testing.assert_close(*pair, rtol=0, atol=0, equal_nan=True, msg=name)
    assert (loaded.batch_shape, loaded.settings) == (original.batch_shape, original.settings)
    assert repr(loaded) == repr(original)


@pytest.mark.parametrize(
    ("batch", "dtype"), [((), torch.float64), ((1,), torch.float64), ((2, 2), torch.float32)]
)
def test_a_loaded_solution_gives_what_the_original_gave(batch, dtype, tmp_path):
    original = solved(window(batch, dtype, estimate={"rho": 1.0, "model.sigma": 1.0}))
    original.save(tmp_path / "a.nc")
    loaded = da.load(tmp_path / "a.nc")
    assert_same(loaded, original)
    assert torch.equal(loaded.covariance(), original.covariance())
    assert torch.equal(loaded.states([4, 1]), original.trajectory[..., [4, 1], :])
    loaded.save(tmp_path / "a.nc")
    assert_same(da.load(tmp_path / "a.nc"), original)


def test_failures_and_infinite_errors_survive(tmp_path):
    start = torch.tensor([[1.0, 1.0], [torch.nan, 1.0]], dtype=torch.float64)
    with pytest.warns(da.ConvergenceWarning):
        original = solved(da.LeastSquares(lambda x: x[:, :1] - 2, start), history=False)
    original.save(tmp_path / "a.nc")
    assert_same(da.load(tmp_path / "a.nc"), original)
    assert da.load(tmp_path / "a.nc").std[0, 1] == torch.inf


def test_array_parameters_with_odd_names_survive(tmp_path):
    model = torch.nn.Sequential()
    model.add_module("a/b é", torch.nn.Linear(2, 2, dtype=torch.float64))
    observations = da.Observations([[1.0, 2.0]], [1], 1.0)
    estimate = {"a/b é.weight": 1.0, "bias": 1.0}
    original = solved(da.StrongConstraint(model, observations, [1.0, 1.0], 1.0, estimate))
    original.save(tmp_path / "résultat 1.nc")
    assert_same(da.load(tmp_path / "résultat 1.nc"), original)


def test_the_file_has_labelled_axes(solution, path):
    with xr.open_dataset(path) as dataset:
        xr.testing.assert_equal(dataset, solution.to_xarray())
        assert dataset.trajectory.dims == ("member", "time", "state")
        assert dataset.attrs["format_version"] == 1
        np.testing.assert_allclose(dataset.time, 5 + 0.02 * np.arange(7))
        np.testing.assert_array_equal(dataset["parameter.rho"], solution.parameters["rho"])


def test_a_dataset_does_not_share_memory_with_its_solution(solution):
    solution.to_xarray().x.values[:] = 0
    assert solution.x.all()


def test_fields_are_left_out_on_request_or_for_their_cost(solution, path, monkeypatch):
    solution.save(path, omit=["trajectory", "history"])
    with pytest.raises(AttributeError, match=r"include=\['trajectory'\]"):
        _ = da.load(path).trajectory
    assert not da.load(path).history
    monkeypatch.setattr(stored, "MAX_OPERATIONS", 0)
    with pytest.warns(UserWarning, match="std: it is costly"):
        solved(window()).save(path)
    assert not hasattr(da.load(path), "std")
    solved(window()).save(path, include="std", omit="trajectory_std")
    assert da.load(path).std.shape == (3, 3)
    with pytest.raises(ValueError, match="omit names 'sdt'"):
        solution.save(path, omit="sdt")
    with pytest.raises(AttributeError, match="no ensemble"):
        solution.save(path, include="ensemble")


def test_joined_parts_equal_the_whole(solution):
    problem = solution.problem
    parts = [solved(problem.select(torch.tensor(rows))) for rows in ([0], [1, 2])]
    parts = [pickle.loads(pickle.dumps(Stored.of(part))) for part in parts]
    whole = restored(Stored.joined(parts, (3,)))
    for name in ("x", "trajectory", "std", "parameters", "parameter_std", "cost", "status"):
        torch.testing.assert_close(getattr(whole, name), getattr(solution, name))
    torch.testing.assert_close(whole.history.cost[:, :3], solution.history.cost[:, :3])


@pytest.mark.parametrize("share", [0, 0.0001, 0.0005, 0.5, 0.9999])
def test_a_truncated_file_is_named_so(path, share):
    os.truncate(path, int(share * path.stat().st_size))
    with pytest.raises(ValueError, match="truncated"):
        da.load(path)


def test_a_flipped_bit_is_noticed(solution, path):
    content = bytearray(path.read_bytes())
    content[content.index(solution.trajectory.numpy().tobytes()) + 3] ^= 1
    path.write_bytes(content)
    with pytest.raises(ValueError, match="damaged"):
        da.load(path)


def test_newer_and_foreign_files_are_named_so(path):
    with netCDF4.Dataset(path, "a") as dataset:
        dataset.format_version = 3
    with pytest.raises(ValueError, match="version 3, which is newer"):
        da.load(path)
    xr.Dataset({"x": ("n", [1.0])}).to_netcdf(path)
    with pytest.raises(ValueError, match="not a saved torchda solution"):
        da.load(path)
    path.write_bytes(pickle.dumps([1.0]))
    with pytest.raises(ValueError, match="not a NetCDF file"):
        da.load(path)


def test_an_interrupted_save_leaves_the_earlier_file(solution, path, monkeypatch):
    def interrupted(self, scratch, **options):
        Path(scratch).write_bytes(b"half")
        raise KeyboardInterrupt

    before = path.read_bytes()
    monkeypatch.setattr(xr.Dataset, "to_netcdf", interrupted)
    with pytest.raises(KeyboardInterrupt):
        solution.save(path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize(
    ("kind", "solver"),
    [
        ("StrongConstraint", da.GaussNewton(step=da.ConjugateGradient())),
        ("WeakConstraint", None),
        ("WeakConstraint", da.GaussNewton(step=da.ConjugateGradient())),
        ("WeakConstraint", da.EnKS(members=10)),
        ("WeakConstraint", da.LMEnKS(members=10)),
        ("WeakConstraint", da.Shooting()),
    ],
    ids=lambda value: value if isinstance(value, str) else type(value).__name__,
)
def test_every_solver_is_saved_whole(kind, solver, generator, tmp_path):
    problem = window((2,), kind=kind, **({"model_error_cov": 0.01} if "Weak" in kind else {}))
    original = solved(problem, solver, max_iterations=3, generator=generator)
    original.save(tmp_path / "a.nc")
    assert_same(da.load(tmp_path / "a.nc"), original)


def test_version_1_opens():
    """The file is a random walk seen as 1 and 3, with unit variances and no background."""
    loaded = da.load(Path(__file__).with_name("version_1.nc"))
    np.testing.assert_allclose(loaded.trajectory[:, 0], [5 / 3, 7 / 3])
    np.testing.assert_allclose(loaded.std[:, 0] ** 2, [2 / 3, 2 / 3])
    np.testing.assert_allclose(loaded.model_error, [[2 / 3]])
    np.testing.assert_allclose([loaded.cost, loaded.history.cost[-1]], 2 / 3)
    np.testing.assert_array_equal(loaded.times, np.array(["2020-01-01", "2020-01-02"], "M8[D]"))
    assert (loaded.names, loaded.units, loaded.backend) == (("level",), ("m",), "eager")
    assert loaded.converged and loaded.to_xarray().observations.values.tolist() == [1, 3]
    assert loaded.settings["problem"] == "WeakConstraint"


def test_a_path_that_the_locale_cannot_encode_is_not_called_damaged(tmp_path, monkeypatch):
    solution = da.solve(da.LeastSquares(lambda x: x - 1, [0.0]), backend="eager")
    (folder := tmp_path / "Zürich").mkdir()
    solution.save(folder / "a.nc")
    monkeypatch.setattr("sys.getfilesystemencoding", lambda: "ascii")
    for use in (da.load, solution.save):
        with pytest.raises(ValueError, match="ascii: set the environment variable PYTHONUTF8=1"):
            use(folder / "a.nc")
