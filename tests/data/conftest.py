import pytest

from compartments import read_counts


@pytest.fixture
def read(tmp_path):
    """Reads text or bytes as if they were a file."""

    def read(content, **options):
        path = tmp_path / "counts.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_counts(path, **options)

    return read
