import pytest

from safeflow import blocks


@pytest.fixture
def read(tmp_path):
    """The times and values of a file, given as a path or as the content of a CSV file."""

    def read(file, **options):
        if isinstance(file, str | bytes):
            (tmp_path / "data.csv").write_bytes(file.encode() if isinstance(file, str) else file)
            file = tmp_path / "data.csv"
        table = blocks.Table.from_csv(file, **options)
        return table._times.tolist(), table._values.tolist()

    return read
