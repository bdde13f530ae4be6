import pytest


@pytest.fixture
def file(tmp_path):
    """Return a function that writes text or bytes, unchanged, and returns the path."""

    def write(content, name="matrix.txt"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write
