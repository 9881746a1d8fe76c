import json

import pytest

pytest.importorskip("netCDF4")
pytest.importorskip("matplotlib")

KEYS = [
    "assimilated",
    "withheld",
    "cost",
    "withheld_rmse",
    "withheld_rmse_of_the_prior_mean",
    "step_12_at_45N_330E",
]


def test_wave_heights_match_the_exact_analysis(experiment, data, tmp_path):
    output = experiment("altimetry")
    rows = [line.split("|") for line in output.splitlines() if line.startswith("|")][2:]
    found = dict(zip(KEYS, (float(row[2]) for row in rows), strict=True))
    reference = json.loads((data / "altimetry" / "reference.json").read_text())
    assert found == pytest.approx(reference, rel=5e-4)  # the table has four digits
    assert "1 converged" in output and (tmp_path / "altimetry.png").exists()
