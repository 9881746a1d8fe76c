import pytest

import torchda as da


@pytest.fixture
def read(tmp_path):
    """Write a table, and read it."""
    pytest.importorskip("pandas")

    def read(content, *arguments, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return da.read_observations(path, *arguments, **options)

    return read
