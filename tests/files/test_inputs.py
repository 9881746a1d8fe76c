import io

import numpy as np
import pytest
import torch

import torchda as da

pd = pytest.importorskip("pandas")
xr = pytest.importorskip("xarray")

FLOW = "date,flow\n2024-01-02,1\n2024-01-05,2\n"


def observed(text=FLOW, **options):
    return da.read_observations(io.StringIO(text), **{"step": "1 day", **options})


def inputs(text, **options):
    return da.read_inputs(io.StringIO(text), **options)


def column(text, **options):
    return inputs(text, **options).values[..., 0].tolist()


@pytest.mark.parametrize(
    ("gaps", "expected"),
    [("hold", [1, 1, 1, 7]), ("interpolate", [1, 3, 5, 7]), ("zero", [1, 0, 0, 7])],
)
def test_blank_cells_and_absent_rows_are_gaps(gaps, expected):
    text = "date,rain\n2024-01-05,7\n2024-01-02,1\n2024-01-03,\n"
    assert column(text, like=observed(), gaps=gaps) == expected
    with pytest.raises(ValueError, match=r"column 'rain'.* 2024-01-03 \(step 1\), and 2 of 4"):
        inputs(text, like=observed())


def test_ends_of_the_record():
    late, short = "date,a\n2024-01-03,1\n2024-01-05,1\n", "date,a\n2024-01-02,1\n2024-01-03,2\n"
    with pytest.raises(ValueError, match="needs an earlier value"):
        inputs(late, like=observed(), gaps="hold")
    with pytest.raises(ValueError, match="needs a later value"):
        inputs(short, like=observed(), gaps="interpolate")
    assert column(short, like=observed(), gaps="hold") == [1, 2, 2, 2]
    assert column(short, like=observed(), gaps="zero") == [1, 2, 0, 0]
    assert column(short, like=observed(), gaps="hold", steps=5) == [1, 2, 2, 2, 2]
    # A gap after the last observation ends the table.
    longer = short + "2024-01-04,3\n2024-01-05,4\n2024-01-06,5\n2024-01-09,6\n"
    assert column(longer, like=observed()) == [1, 2, 3, 4, 5]


def test_inputs_that_start_before_the_observations():
    text = "date,a\n2023-12-31,0\n2024-01-05,10\n"
    with pytest.warns(UserWarning, match="1 rows lie before") as caught:
        assert column(text, like=observed(), gaps="interpolate") == [4, 6, 8, 10]
    assert caught[0].filename == __file__
    assert column(text, like=observed(), gaps="hold", start="2024-01-02") == [0, 0, 0, 10]
    early = observed(start="2023-12-31")
    assert column(text, like=early, gaps="interpolate") == [0, 2, 4, 6, 8, 10]
    with pytest.raises(ValueError, match="leave out step and start"):
        inputs(text, like=observed(), start="2023-12-31")


@pytest.mark.parametrize("repeats", ["mean", "sum", "first", "last"])
@pytest.mark.parametrize(("spacing", "step", "rule"), [("1h", "6h", "6h"), ("1D", "1 month", "MS")])
@pytest.mark.parametrize("gaps", ["hold", "interpolate", "zero"])
def test_finer_records_equal_pandas(repeats, spacing, step, rule, gaps):
    rng = np.random.default_rng(0)
    whole = pd.Series(rng.random(366), pd.date_range("2024-01-01", periods=366, freq=spacing))
    part = whole.drop(whole.index[rng.choice(np.arange(1, 365), 40, replace=False)])
    gappy = part.reindex(whole.index)
    full = {"hold": gappy.ffill(), "interpolate": gappy.interpolate(), "zero": gappy.fillna(0)}
    found = da.read_inputs(part, step=step, gaps=gaps, repeats=repeats)
    np.testing.assert_allclose(found.values[:, 0], full[gaps].resample(rule).agg(repeats))
    with pytest.raises(ValueError, match="there is no value"):
        da.read_inputs(part, step=step, repeats=repeats)
    with pytest.raises(ValueError, match="falls in the same step"):
        da.read_inputs(part, step=step, gaps=gaps)


def test_rows_far_finer_than_the_step_stay_in_their_own():
    frame = pd.DataFrame({"time": np.arange(7200.0), "count": 1.0})
    assert da.read_inputs(frame, step=3600, repeats="sum").values.tolist() == [[3600], [3600]]


def test_events_and_levels_between_steps():
    text = "time,dose,level\n0,1,5\n0.3,2,\n2.71,4,8\n"
    found = inputs(text, step=1, gaps={"dose": "zero", "level": "hold"}, repeats={"dose": "sum"})
    assert found.values.tolist() == [[3, 5], [0, 5], [4, 5]]
    with pytest.raises(ValueError, match="lies between two steps"):
        inputs(text, columns="level", step=1, gaps="zero")
    assert column(text, columns="level", step=1, gaps="zero", snap=True) == [5, 0, 0, 8]


def test_times_are_converted_to_the_units_of_the_observations():
    like = observed("time (h),y\n0,1\n2,1\n", step=1)
    assert column("time (min),a\n0,1\n60,2\n120,3\n", like=like) == [1, 2, 3]
    with pytest.raises(ValueError, match="holds dates, but like counts"):
        inputs(FLOW, like=like)


def test_members_come_in_the_order_of_the_observations():
    like = observed("time,site,y\n0,7,1\n1,10,1\n", step=1, batch="site")
    rain = xr.DataArray(
        [[1.0, 2], [3, 4], [5, 6]], {"site": [10, 3, 7], "time": [0, 1]}, name="rain"
    )
    for source in (rain, rain.to_dataframe().reset_index()):
        found = da.read_inputs(source, like=like, batch="site")
        assert found.members == ["7", "10"]
        assert found.values[..., 0].tolist() == [[5, 6], [1, 2]]
    with pytest.raises(ValueError, match="no rows for '7'"):
        da.read_inputs(rain[:2], like=like, batch="site")
    assert column("site,area\n10,2\n07,3\n", like=like, batch="site", time=False) == [[3], [2]]


def test_a_problem_takes_inputs_on_its_own_axes_only():
    text = "time,site,y,rain\n0,a,0,1\n1,a,1,2\n2,a,3,0\n0,b,1,3\n1,b,4,1\n2,b,5,0\n"
    like = observed(text, columns="y", step=1, batch="site")

    def problem(text=text, **options):
        rain = inputs(text, columns="rain", batch="site", **options)
        return da.StrongConstraint(lambda x, u: x + u, like, [5.0], inputs=rain)

    torch.testing.assert_close(
        da.solve(problem(like=like), backend="eager").trajectory, like.values
    )
    with pytest.raises(ValueError, match=r"inputs count their steps from 0 in steps of 0\.5"):
        problem(step=0.5, gaps="hold")
    with pytest.raises(ValueError, match="inputs have the members"):
        problem(text.replace(",a,", ",c,"))


def test_a_mistyped_label_does_not_lose_rows_silently():
    like = observed("time,who,y\n0,ada,1\n1,ben,1\n", step=1, batch="who")
    options = {"like": like, "batch": "who", "gaps": "hold"}
    text = "time,who,rate\n0,Ada,5\n0,ben,3\n1,Ada,0\n"
    assert column(text, **options) == [[5, 0], [3, 3]]
    with pytest.warns(UserWarning, match="two series"), pytest.raises(ValueError, match="all fit"):
        inputs(text.replace("1,Ada", "1,ada."), **options)
    with pytest.warns(UserWarning, match="row 5, column 'who': 'Total' was read as a series"):
        observed(text + "1,Total,8\n", step=1, batch="who")
