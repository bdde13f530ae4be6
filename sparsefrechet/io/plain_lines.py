"""Check, at the speed of memory, that every line of a file is a few plainly written numbers.

A set of places in a block of text is a row of bits, one for each byte. One cursor starts on each line, and all move
through the grammar together: a shift takes one character, and the carry of an addition runs to the end of a run of
them. A cursor that meets the wrong character vanishes, so a block is plain if every line end is reached. This is the
method of parallel bit streams (Parabix).
"""

import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from .source import Source

# Small enough to stay in the cache, large enough to hide the cost of a NumPy call.
BLOCK_BYTES = 2**20
# More threads would only queue for the interpreter.
MAX_THREADS = 4
_WORD = np.dtype("<u8")
_ONE, _LAST_BIT = np.uint64(1), np.uint64(63)


def all_plain(source: Source, start: int, values: int, *, whole: bool) -> bool:
    """Say whether each line from byte `start` on is blank, or two indices and so many values, real or `whole`.

    False can also mean that a line lacks its line end, or has a run of 64 digits or blanks.
    """
    threads = min(MAX_THREADS, os.cpu_count() or 1)
    bounds = [start]
    with source.open() as file:
        for part in range(1, threads):
            file.seek(start + (source.size - start) * part // threads)
            file.readline(BLOCK_BYTES)
            bounds.append(file.tell())
    bounds.append(source.size)

    def part_is_plain(position: int, end: int) -> bool:
        with source.open() as file:
            while position < end:
                file.seek(position)
                block = file.read(min(BLOCK_BYTES, end - position))
                length = block.rfind(b"\n") + 1
                if not length or not _block_is_plain(block, length, values, whole):
                    return False
                position += length
        return True

    with ThreadPoolExecutor(threads) as pool:
        return all(pool.map(part_is_plain, bounds, bounds[1:]))


def _block_is_plain(block: bytes, length: int, values: int, whole: bool) -> bool:
    codes = np.frombuffer(block, np.uint8, length)

    def places(characters: bytes) -> np.ndarray:
        found = np.zeros(-(-length // 64), _WORD)
        for character in characters:
            if character in block:
                found |= _bits(codes == character)
        return found

    digit = _bits(codes - np.uint8(ord("0")) < 10)
    blank, newline, carriage_return, minus = places(b" \t"), places(b"\n"), places(b"\r"), places(b"-")
    cursors = _step(newline)
    cursors[0] |= _ONE
    cursors = _skip(cursors, blank)
    blank_lines = cursors & (newline | carriage_return)
    cursors = _skip(cursors & digit, digit)
    cursors = _skip(_skip(cursors & blank, blank) & digit, digit)
    point, exponent, sign = places(b"" if whole else b"."), places(b"" if whole else b"eE"), minus | places(b"+")
    for _ in range(values):
        cursors = _optional(_skip(cursors & blank, blank), minus)
        cursors = _skip(cursors & (digit | point), digit)
        cursors = _skip(_optional(cursors, point), digit)
        powers = _optional(_step(cursors & exponent), sign)
        cursors = cursors & ~exponent | _skip(powers & digit, digit)
    cursors = _optional(_skip(cursors, blank) | blank_lines, carriage_return)
    return np.array_equal(cursors & newline, newline)


def _bits(flags: np.ndarray) -> np.ndarray:
    packed = np.packbits(flags, bitorder="little")
    return np.concatenate([packed, np.zeros(-len(packed) % 8, np.uint8)]).view(_WORD)


def _step(cursors: np.ndarray) -> np.ndarray:
    moved = cursors << _ONE
    moved[1:] |= cursors[:-1] >> _LAST_BIT
    return moved


def _optional(cursors: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    taken = cursors & wanted
    return cursors ^ taken | _step(taken)


def _skip(cursors: np.ndarray, run: np.ndarray) -> np.ndarray:
    total = cursors + run
    total[1:] += total[:-1] < run[:-1]
    return total & ~run
