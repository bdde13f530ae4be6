"""Damaged files give a sound matrix or an InputError, within a cap on memory and time.

A longer run, with MATLAB files too: python tests/io/test_fuzz.py SEED CASES MATLAB_CASES
"""

import bz2
import faulthandler
import gzip
import io
import random
import re
import subprocess
import sys
import tarfile
import tempfile
import warnings
import zipfile
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import psutil
import scipy.io
import scipy.sparse as sp

from sparsefrechet import InputError, ReadWarning
from sparsefrechet.io import market, plain_lines, read_labelled
from sparsefrechet.io.options import FORMATS

MEMORY_BYTES = 2**31
SECONDS_PER_CASE = 90
A = np.array([[1.5, 0, 2, 0], [0, -2.25e-7, 0, 4], [2, 0, 1e30, 0], [0, 4, 0, 0]])
GRAPH_WRITERS = (nx.write_edgelist, nx.write_graphml, nx.write_gexf, nx.write_gml, nx.write_pajek)
PIECES = [
    *(bytes([code]) for code in b'\0\xff\n\r\t ,;."#%-+eD09(){}[]<>*'),
    *(
        b"nan",
        b"1e999",
        b"-1",
        b"2147483648",
        b"9" * 20,
        b"1" * 5000,
        b"\xef\xbb\xbf",
        b"\xff\xfe",
        b"\xff\xff\xff\x7f",
    ),
]
OPTIONS = [
    *[{}] * 30,
    *({"format": name} for name in FORMATS if name != "mat"),
    *({"weight": False}, {"weight": "weight"}, {"weight": 2}, {"index_base": 0}, {"index_base": 1}, {"directed": True}),
    *({"decimal": ","}, {"decimal": "."}, {"header": True}, {"header": False}, {"directed": False}),
    *({"delimiter": ";"}, {"delimiter": " "}, {"encoding": "utf-16"}, {"variable": "A"}),
]


def written(write, *arguments, **options):
    buffer = io.BytesIO()
    write(buffer, *arguments, **options)
    return buffer.getvalue()


def tar(content):
    buffer, member = io.BytesIO(), tarfile.TarInfo("ä/ä.mtx")
    member.size = len(content)
    with tarfile.open(fileobj=buffer, mode="w") as archive:
        archive.addfile(member, io.BytesIO(content))
    return buffer.getvalue()[:3072]


def zipped(content):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(zipfile.ZipInfo("a.txt"), content)
    return buffer.getvalue()


def samples():
    graph = nx.from_numpy_array(A, nodelist=list("abcd"))
    boeing = io.StringIO()
    scipy.io.hb_write(boeing, sp.csc_matrix(A))
    kinds = (sp.csr_array, sp.csc_array, sp.coo_array, sp.dia_array, sp.bsr_array)
    return [
        *(written(scipy.io.mmwrite, kind(a)) for kind in (np.array, sp.coo_array) for a in (A, A[1:] * 1j, A > 0)),
        *(written(sp.save_npz, kind(A)) for kind in kinds),
        written(np.save, A),
        written(np.savez, A=A),
        written(np.savetxt, A),
        boeing.getvalue().encode(),
        b"T\n4 1 1 1 1\nCHA 2 2 3 0\n(3I1) (3I1) (1P6F3.1)\nF 1\n134\n122\n1.00.02.05.03.00.0\n1.0\n",
        b"# Directed\n# Nodes: 3 Edges: 3\n# From To\n1\t5\n5\t7\n7\t1\n",
        b'Title\nsource,target,weight\na,"b, c",1.5\n"b, c",a,2\nd,a,1\n',
        *(written(lambda file, write=write: write(graph, file)) for write in GRAPH_WRITERS),
        written(nx.to_pandas_edgelist(graph).to_excel, engine="openpyxl"),
        written(nx.to_pandas_edgelist(graph).to_csv),
        written(pd.DataFrame(A).to_csv, index=False),
        b"3 2 011\n1 2 5\n1 1 5 3 7\n1 2 7\n",
        b"c a path\np edge 3 2\ne 1 2\na 2 3 1.5\n",
        b"*Vertices 3\n*Arcslist\n1 2 3\n*Matrix\n0 1 0\n0 0 1\n2 0 0\n",
        b"3 3 4\n1 1 2.0 0\n1 2 -1 0.5\n2 1 -1 -0.5\n3 3 1.0 0\n",
        b"% sym positive\n% 3 3 3\n1 2 1 1200000000\n2 3 2 1300000000\n3 1 1 1400000000\n",
        b'"from" "to"\n"1" 10 20\n"2" 20 10\n',
        b"T\n3 1 1 1\nRUA 1 1 1\n(2(1X,I2)) (4I1) (1P,2(1X,E8.2))\n  1  2\n10\n 1.00E+00\n",
        b"sep=;\n;a;b\na;1,5;0\nb;2;3\n",
    ]


def matlab_samples():
    content = {"Problem": {"name": "a", "A": sp.csc_matrix(A), "b": A[0]}}
    return [written(scipy.io.savemat, content), written(scipy.io.savemat, {"A": sp.csc_matrix(A)}, format="4")]


def mutated(rng, content):
    for _ in range(rng.choice([1, 1, 1, 2, 4])):
        start = rng.randrange(len(content) + 1)
        piece = rng.choice([b"", rng.randbytes(1), rng.choice(PIECES), content[rng.randrange(start + 1) : start]])
        end = start + rng.choice([0, 1, len(piece), len(piece), rng.randrange(20), len(content)])
        if rng.random() < 0.3 and (words := list(re.finditer(rb"[\w.]+", content))):
            start, end = rng.choice(words).span()
        content = content[:start] + piece + content[end:]
    return content


def damaged(rng, content):
    if content.startswith(b"PK") and rng.random() < 0.7:
        # Damage inside a sound archive, which its checksums would otherwise catch.
        buffer = io.BytesIO()
        with zipfile.ZipFile(io.BytesIO(content)) as old, zipfile.ZipFile(buffer, "w") as new:
            victim = rng.choice(old.namelist())
            for name in old.namelist():
                member = old.read(name)
                split = rng.choice([0, member.find(b"\n") + 1])
                new.writestr(name, member[:split] + mutated(rng, member[split:]) if name == victim else member)
        return buffer.getvalue()
    return mutated(rng, rng.choice([bytes] * 12 + [gzip.compress, bz2.compress, tar, zipped])(content))


def outcome(path, options):
    try:
        matrix, labels = read_labelled(path, **options)
    except InputError as error:
        assert str(path) in str(error) and str(error).isprintable() and len(str(error)) < 1000, str(error)
        return None
    matrix.check_format(full_check=True)
    assert np.isfinite(matrix.data).all() and (labels is None or len(set(labels)) == matrix.shape[0])
    return matrix.shape, matrix.tocoo().row.tobytes(), matrix.indices.tobytes(), matrix.data.tobytes()


def fuzz(seed, cases, matlab_cases):
    """Return how many of the files were read."""
    warnings.simplefilter("error")
    warnings.simplefilter("ignore", ReadWarning)
    if sys.platform == "linux":
        import resource

        cap = psutil.Process().memory_info().vms + MEMORY_BYTES
        resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
    rng, accepted = random.Random(seed), 0
    with tempfile.TemporaryDirectory() as folder:
        for name, originals, count in (("a", samples(), cases), ("a.mat", matlab_samples(), matlab_cases)):
            for _ in range(count):
                content, options = damaged(rng, rng.choice(originals)), rng.choice(OPTIONS)
                path = Path(folder, name)
                path.write_bytes(content)
                faulthandler.dump_traceback_later(SECONDS_PER_CASE, exit=True)
                try:
                    market.SCANNER_BYTES = sys.maxsize
                    result = outcome(path, options)
                    if b"MatrixMarket" in content:
                        market.SCANNER_BYTES, plain_lines.BLOCK_BYTES = 0, rng.choice([16, 4096])
                        assert outcome(path, options) == result, "the scanner and the careful reader differ"
                except Exception as error:
                    error.add_note(f"options {options}, content {content!r}")
                    raise
                accepted += result is not None
    return accepted


def test_damaged_files():
    run = subprocess.run([sys.executable, __file__, "0", "2400", "0"], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    assert 120 < int(run.stdout) < 1200


if __name__ == "__main__":
    print(fuzz(*map(int, sys.argv[1:])))
