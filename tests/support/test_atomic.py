import os

import pytest

from sparsefrechet import InputError
from sparsefrechet.support.atomic import atomic_write


def test_old_content_stays_until_the_block_ends(tmp_path):
    path = tmp_path / ("x" * 250)
    path.write_bytes(b"old")
    with atomic_write(path) as file:
        file.write(b"new")
        file.flush()
        assert path.read_bytes() == b"old"
    assert path.read_bytes() == b"new"
    assert list(tmp_path.iterdir()) == [path]


def test_interruption_leaves_the_old_file_and_nothing_else(tmp_path):
    path = tmp_path / "a"
    path.write_bytes(b"old")
    with pytest.raises(KeyboardInterrupt), atomic_write(path) as file:
        file.write(b"half")
        raise KeyboardInterrupt
    assert path.read_bytes() == b"old"
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.skipif(os.name != "posix", reason="POSIX permissions and links")
def test_permissions_and_links_are_as_with_a_plain_write(tmp_path):
    plain, new, link = tmp_path / "plain", tmp_path / "new", tmp_path / "link"
    plain.touch()
    with atomic_write(new):
        pass
    assert new.stat().st_mode == plain.stat().st_mode
    plain.chmod(0o600)
    link.symlink_to(plain)
    with atomic_write(link) as file:
        file.write(b"through")
    assert link.is_symlink()
    assert plain.read_bytes() == b"through"
    assert plain.stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize("name", ["missing/a", ".", "nul\0byte"])
def test_unwritable_path_is_refused(tmp_path, name):
    with pytest.raises(InputError, match="cannot write"), atomic_write(tmp_path / name):
        pass
