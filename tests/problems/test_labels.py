"""A file's labels stay with their members."""

import pytest

import torchda as da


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
