import bz2
import gzip
import io
import tarfile

import pytest

from sparsefrechet import InputError, TooLargeError
from sparsefrechet.io import limits, read_labelled, read_matrix
from sparsefrechet.support import memory


def market(value):
    return f"%%MatrixMarket matrix array real general\n1 1\n{value}\n".encode()


def tar(files):
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w") as archive:
        for name, content in files.items():
            member = tarfile.TarInfo(name)
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))
    return buffer.getvalue()


@pytest.mark.parametrize("pack", [bytes, gzip.compress, bz2.compress, lambda content: tar({"../a": content})])
@pytest.mark.parametrize("name", ["a.mtx.gz", "A.MTX", "größe", "a.mat"])
def test_the_content_decides_and_not_the_name(file, pack, name):
    matrix, labels = read_labelled(file(pack(market(7)), name))
    assert matrix[0, 0] == 7 and labels is None


def test_the_collections_archive(file):
    files = {"fv1/fv1_b.mtx": market(1), "fv1/._fv1.mtx": b"\0", "fv1/fv1.mtx": market(2), "fv1/fv1.txt": b"Hello"}
    path = file(gzip.compress(tar(files)), "renamed.tar.gz")
    assert read_matrix(path)[0, 0] == 2
    assert read_matrix(path, variable="fv1/fv1_b.mtx")[0, 0] == 1
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (gzip.compress(market(7))[:-4], "cut short"),
        (bz2.compress(market(7))[:-4], "cut short"),
        (tar({"a": market(1234)})[: 512 + len(market(12)) - 1], "cut short"),
        (tar({"a": market(1), "b": market(2)}), "set variable to one of 'a', 'b'"),
        (b"", "empty"),
        (b"<!doctype html>", "web page"),
        (bytes(range(256)), "not text"),
    ],
    ids=range(7),
)
def test_what_cannot_be_read(file, content, message):
    with pytest.raises(InputError, match=f"^path: '.*matrix.txt': .*{message}"):
        read_matrix(file(content))


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress])
def test_decompression_is_limited(file, monkeypatch, pack):
    monkeypatch.setattr(limits, "FREE_EXPANSION_BYTES", 1000)
    with pytest.raises(TooLargeError, match="unpack it"):
        read_matrix(file(pack(b"\n" * 10**6)))


def test_text_that_does_not_fit_is_refused(file, monkeypatch):
    monkeypatch.setattr(memory, "fits", lambda nbytes: nbytes < 10**4)
    with pytest.raises(TooLargeError, match="reading it as text"):
        read_matrix(file("1 2\n" * 1000))


@pytest.mark.parametrize(
    "option",
    [
        *({"format": "xls"}, {"encoding": "rot13"}, {"delimiter": ",,"}, {"decimal": ";"}),
        *({"directed": "no"}, {"header": 0}, {"variable": "A"}, {"colour": "red"}),
    ],
)
def test_a_bad_option_is_named(file, option):
    with pytest.raises(InputError, match=next(iter(option))):
        read_labelled(file(market(1)), **option)


def test_a_bad_path(tmp_path):
    for path, message in ((tmp_path, "folder"), (tmp_path / "a", "no such file"), ("a\0", "no such"), (3, "string")):
        with pytest.raises(InputError, match=message):
            read_matrix(path)
