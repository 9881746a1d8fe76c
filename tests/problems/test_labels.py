"""A file's labels stay with their members."""

import pytest

import torchda as da
from torchda.core.clock import Clock


@pytest.mark.parametrize(
    ("selections", "expected"),
    [
        ([[1, 0]], ("b", "a")),
        ([[1, 1]], ("b", "b")),
        ([[True, True]], ("a", "b")),
        ([[1], [0, 0]], None),
    ],
)
def test_select_gives_no_member_the_label_of_another(tmp_path, selections, expected):
    path = tmp_path / "series.csv"
    path.write_text("id,t,y\na,0,1\na,1,1\nb,0,5\nb,1,5\n")
    observations = da.read_observations(path, time="t", batch="id", cov=1.0)
    problem = da.StrongConstraint(lambda x: x, observations, [0.0])
    for members in selections:
        problem = problem.select(members)
    solution = da.solve(problem, backend="eager")
    assert solution.labels.members == expected
    assert solution.x[:, 0].tolist() == pytest.approx(
        [{"a": 1, "b": 5}[k] for k in expected or "bb"]
    )
    assert observations.members == ["a", "b"]


def two_series(tmp_path, *units_and_steps):
    path = tmp_path / "series.csv"
    path.write_text("t,y\n0,1\n60,2\n120,3\n")
    options = {"time": "t", "cov": 1.0, "operator": [0]}
    return [
        da.read_observations(path, time_units=units, step=step, **options)
        for units, step in units_and_steps
    ]


@pytest.mark.parametrize("second", [("min", 1), ("sec", 60), ("s", "1min")])
def test_one_step_in_two_units_is_one_clock(tmp_path, second):
    problem = da.StrongConstraint(lambda x: x, two_series(tmp_path, ("s", 60), second), [0.0])
    assert problem.steps == (120 if second[0] == "min" else 2)


def test_equal_numbers_in_other_units_are_another_clock(tmp_path):
    with pytest.raises(ValueError, match="steps of 60 s and another from 0 in steps of 60 min"):
        da.StrongConstraint(lambda x: x, two_series(tmp_path, ("s", 60), ("min", 60)), [0.0])


@pytest.mark.parametrize(
    ("units", "calendar", "agrees"),
    [
        ("days since 2000-1-1 00:00", "365_day", True),
        ("days", "", True),
        ("days since 2001-01-01", "noleap", False),
        ("days since 2000-01-01", "360_day", False),
    ],
)
def test_clocks_agree_on_their_origin_and_calendar(units, calendar, agrees):
    clock = Clock(0.0, 1.0, "days since 2000-01-01", "noleap")
    assert clock.agrees(Clock(0.0, 1.0, units, calendar)) == agrees
