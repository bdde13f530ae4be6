import io
import os
import zipfile
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sparsefrechet import Info, InputError, LowRankMatrix, TooLargeError, load
from sparsefrechet.support import memory

PINNED = Path(__file__).with_name("version1.npz")
INFO = Info(
    *(False, float("inf"), "too few nodes", "exp", 2, "banded", "narrow band", "parabola", 16, 8),
    *({"total": 0.5}, ((8, 0.25), (16, float("inf"))), (1 + 2j, 1 - 2j), (-3 + 0j,)),
)
METADATA = {"name": "héat\0", "directions": [[3, 7], {"edge": [7, 12]}], "shift": None}
# For a long run, set this variable and a cap: ulimit -v 2000000; timeout 600 pytest ...
FUZZ_ROUNDS = int(os.environ.get("SPARSEFRECHET_FUZZ_ROUNDS", 600))


def example():
    left = np.zeros((7, 2))
    left[[1, 5]] = [[1, 2], [3, 4]]
    matrix = LowRankMatrix(left, [[1, 1j], [0, 2]], [[1, 0], [0, 1], [1, 1]])
    matrix.info = INFO
    return matrix


def members():
    with zipfile.ZipFile(PINNED) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def pack(path, contents, compression=zipfile.ZIP_STORED):
    with zipfile.ZipFile(path, "w", compression) as archive:
        for name, data in contents.items():
            archive.writestr(name, data)
    return path


def npy(value):
    buffer = io.BytesIO()
    np.save(buffer, value)
    return buffer.getvalue()


def test_version_1_stays_readable():
    matrix = load(PINNED)
    expected = np.zeros((7, 3), complex)
    expected[[1, 5]] = [[1, 4 + 1j, 5 + 1j], [3, 8 + 3j, 11 + 3j]]
    assert_array_equal(matrix.toarray(), expected)
    assert (matrix.info, matrix.metadata) == (INFO, METADATA)


@pytest.mark.parametrize("change", [lambda L: L, lambda L: L.T, lambda L: L.compress(), lambda L: (0 * L).compress()])
def test_round_trip_is_exact(tmp_path, change):
    matrix, path = change(example()), tmp_path / "result"
    matrix.save(path, metadata={**METADATA, "n": np.int64(7)})
    load(path).save(path)
    again = load(str(path))
    for name in ("left", "core", "right"):
        assert_array_equal(getattr(again, name), getattr(matrix, name))
    assert (again.info, again.metadata, again.nbytes) == (matrix.info, {**METADATA, "n": 7}, matrix.nbytes)
    assert_allclose(again.norm(), matrix.norm())


def test_numpy_numbers_in_info_are_saved(tmp_path):
    matrix = example()
    matrix.info = Info(np.True_, np.float64(0.5), nodes=np.int64(3), contour=(np.complex128(1j), 2.0))
    matrix.save(tmp_path / "a.npz")
    assert load(tmp_path / "a.npz").info == matrix.info


@pytest.mark.parametrize("metadata", [{"a": {1, 2}}, {"a": 1j}, ["a"]])
def test_bad_metadata_writes_nothing(tmp_path, metadata):
    with pytest.raises(InputError, match="metadata"):
        example().save(tmp_path / "a.npz", metadata=metadata)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("name", "data", "message"),
    [
        ("version", npy(2), "version 2.*upgrade"),
        ("format", npy(b"csr"), "read_matrix"),
        ("core", npy(np.array([[{}]])), "type object"),
        ("core", npy(np.full((2, 2), np.nan)), "NaN"),
        ("core", npy(np.eye(3)), "core has shape"),
        ("core", npy(np.eye(2)).replace(b"(2, 2), }" + b" " * 12, b"(2000000000000, 2), }"), "size of core"),
        ("left_rows", npy([5, 1]), "left_rows"),
        ("left_rows", npy([1, 7]), "left_rows"),
        ("shape", npy([7, 4]), "right has the wrong"),
        ("info", npy(b'{"converged": "yes"}'), "info holds"),
        ("metadata", npy(b"[" * 10**5), "damaged"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_faulty_member_is_named(tmp_path, name, data, message):
    with pytest.raises(InputError, match=message):
        load(pack(tmp_path / "a.npz", {**members(), f"{name}.npy": data}))


def test_missing_foreign_and_oversized_files(tmp_path, monkeypatch):
    with pytest.raises(InputError, match="not an existing"):
        load(tmp_path / "a.npz")
    with pytest.raises(InputError, match="not a saved result"):
        load(__file__)
    monkeypatch.setattr(memory, "ALWAYS_FITS", 0)
    monkeypatch.setattr(memory, "available_bytes", lambda: 10**6)
    packed = pack(tmp_path / "a.npz", {**members(), "left.npy": npy(np.zeros((10**5, 2)))}, zipfile.ZIP_DEFLATED)
    with pytest.raises(TooLargeError, match="MB"):
        load(packed)


def mutate(data, rng):
    data = bytearray(data)
    for _ in range(rng.integers(1, 4)):
        at = rng.integers(len(data) + 1)
        patches = [rng.bytes(1), bytes([rng.choice(list(b"0129-(),'\"[]{}<>OUSif"))]), b"\xff" * 4, b"\0" * 4, b""]
        patch = patches[rng.integers(len(patches))]
        data[at : at + (len(patch) or rng.integers(1, 200))] = patch
    return bytes(data)


def test_damaged_file_loads_unchanged_or_is_refused(tmp_path):
    rng, path, expected, refused = np.random.default_rng(0), tmp_path / "a.npz", load(PINNED), 0
    originals = [PINNED.read_bytes(), pack(path, members(), zipfile.ZIP_DEFLATED).read_bytes()]
    for index in range(FUZZ_ROUNDS):
        path.write_bytes(mutate(originals[index % 2], rng))
        try:
            matrix = load(path)
        except InputError:
            refused += 1
        else:
            assert_array_equal(matrix.toarray(), expected.toarray())
            assert (matrix.info, matrix.metadata) == (INFO, METADATA)
    assert refused > FUZZ_ROUNDS / 2


def test_edited_member_gives_a_usable_matrix_or_is_refused(tmp_path):
    rng, contents, refused = np.random.default_rng(1), members(), 0
    for _ in range(FUZZ_ROUNDS):
        name = rng.choice(list(contents))
        try:
            matrix = load(pack(tmp_path / "a.npz", {**contents, name: mutate(contents[name], rng)}))
            assert matrix.norm() >= 0
        except InputError:
            refused += 1
    assert refused > FUZZ_ROUNDS / 2
