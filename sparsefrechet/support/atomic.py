"""Writing a file so that it is either whole or untouched."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from ..errors import InputError


@contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Yield a binary file that replaces `path` once the block has ended without an error.

    A symbolic link is followed, and a file that is replaced keeps its permissions. A path that cannot be
    written raises InputError before the block runs; a later failure, such as a full disk, raises OSError.
    """
    try:
        target = Path(os.path.realpath(path))
        if target.exists() and not target.is_file():
            raise OSError("it is not a regular file")
        # Not tempfile: its files ignore the umask, so nobody else could read the result.
        temporary = target.with_name(f".{target.name[:40]}.{os.urandom(6).hex()}.tmp")
        file = temporary.open("xb")
    except (OSError, TypeError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"path: cannot write '{path}': {cause}; name a file in an existing, writable folder") from None
    try:
        with file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)
