"""How far a file may expand, by the sizes that it declares and by decompression."""

from ..errors import InputError, TooLargeError
from ..support import memory

# Each row costs memory even when empty, so without this a file of three lines could fill the machine.
MAX_EMPTY_ROWS = 10**8
# Coordinates and a value, and their compressed copy.
BYTES_PER_ENTRY = 32
BYTES_PER_ROW = 8
# A label is a Python string with its place in a tuple.
BYTES_PER_LABEL = 80
# Above this, a double no longer holds every whole number.
MAX_INDEX = 2**53
# Matrix files shrink 3 to 30 times; only a dense array of zeros comes near this.
MAX_EXPANSION = 200
# Below this size any ratio is harmless.
FREE_EXPANSION_BYTES = 2**27
LARGER_MACHINE = "read it on a machine with more memory"


def check_size(shape: tuple[int, int], entries: int) -> None:
    """Refuse a declared size before anything of that size is allocated."""
    what = f"a {shape[0]}-by-{shape[1]} matrix of {entries} entries"
    if min(*shape, entries) < 0:
        raise InputError(f"it declares {what}; sizes cannot be negative")
    if max(shape) > entries + MAX_EMPTY_ROWS:
        raise TooLargeError(
            f"it declares {what}, which is past the limit of {MAX_EMPTY_ROWS} empty rows or columns; check the sizes"
        )
    memory.require(BYTES_PER_ENTRY * entries + BYTES_PER_ROW * shape[0], what, f"check the sizes, or {LARGER_MACHINE}")


def check_labels(n: int, entries: int) -> None:
    check_size((n, n), entries)
    memory.require(BYTES_PER_LABEL * n, f"the labels of {n} nodes", f"check the sizes, or {LARGER_MACHINE}")


def check_expansion(packed_bytes: int, unpacked_bytes: int) -> None:
    limit = max(FREE_EXPANSION_BYTES, MAX_EXPANSION * packed_bytes)
    if unpacked_bytes > limit:
        raise TooLargeError(
            f"its {memory.format_bytes(packed_bytes)} unpack to more than the limit of {memory.format_bytes(limit)}; "
            "if you trust it, unpack it and read the result"
        )
    memory.require(unpacked_bytes, "unpacking it", LARGER_MACHINE)
