"""Formats that are known but not read, so that a refusal can name them and the way out."""

import re

from ..errors import InputError

_AS_LIST = "save it as an edge list, GraphML or Matrix Market"
_AS_CSV = "save the table as CSV"
_UNPACK = "unpack it first"

_SIGNATURES = {
    rb"\xfd7zXZ\x00": f"it is compressed with xz; {_UNPACK}",
    rb"\x28\xb5\x2f\xfd": f"it is compressed with Zstandard; {_UNPACK}",
    rb"\x04\x22\x4d\x18": f"it is compressed with LZ4; {_UNPACK}",
    rb"7z\xbc\xaf\x27\x1c": f"it is a 7-Zip archive; {_UNPACK}",
    rb"Rar!\x1a\x07": f"it is a RAR archive; {_UNPACK}",
    rb"\x1f\x8b": f"it is compressed twice; {_UNPACK}",
    rb"\xd0\xcf\x11\xe0": "it is an old .xls workbook, or one with a password; save it as .xlsx or CSV",
    rb"\x89HDF": "it is an HDF5 file that MATLAB did not write; save it with -v7, or as .npz",
    rb"CDF[\x01\x02\x05]": "it is a NetCDF file; save the matrix as .npz",
    rb"\x00\x12\x7b[\x50\x4e]|\x00{5}\x12\x7b[\x50\x4e]": "it is a PETSc binary file; write it with the viewer "
    "format ascii_matrixmarket, or load it with PetscBinaryIO and use scipy.sparse.save_npz",
    rb"PAR1\x15": f"it is a Parquet file; {_AS_CSV}, or pass the pandas frame",
    rb"ARROW1\x00|FEA1\x00": f"it is an Arrow or Feather file; {_AS_CSV}, or pass the pandas frame",
    rb"\x80[\x02-\x05][\x95c(\]}]": "it is a Python pickle, which could run code; save it with scipy.sparse.save_npz",
    rb"RDX[23]\n|X\n\x00\x00\x00": "it is an R data file; save the matrix with Matrix::writeMM or write.csv",
    rb"SQLite format 3\x00": f"it is an SQLite database; {_AS_CSV}",
    rb"<stata_dta>": f"it is a Stata file; {_AS_CSV}",
    rb"\$FL[23]@": f"it is an SPSS file; {_AS_CSV}",
    rb"\xe2\x9b\xbe gt": f"it is a graph-tool file; {_AS_LIST}",
    rb"%PDF-": "it is a PDF document; name a matrix file",
    rb"\x89PNG|\xff\xd8\xff": "it is a picture; name a matrix file",
    rb"# Created by Octave": "it is in Octave's own format; save it with -v7",
    rb"version https://git-lfs": "it is a Git LFS pointer; fetch the file with git lfs pull",
    rb"(?i:\s*(<!DOCTYPE html|<html))": "it is a web page; download the matrix file itself",
}
_TEXTS = {
    r'\{\s*"|\[\s*[\[{]': f"it is JSON; {_AS_LIST}",
    r'(?i:(strict\s+)?(di)?graph(\s+("[^"\n]*"|\w+))?)\s*\{': f"it is Graphviz's DOT; {_AS_LIST}",
    r">>(di)?graph6<<|>>sparse6<<": f"it is graph6 or sparse6; {_AS_LIST}",
    r"(#.*\n)*LEDA\.GRAPH": f"it is a LEDA graph; {_AS_LIST}",
    r"(?i:dl[\s,]+n[rc]?\s*=)": f"it is UCINET's DL; {_AS_LIST}",
    r"\(tlp\s": f"it is a Tulip graph; {_AS_LIST}",
    r"nodedef>": f"it is GDF; {_AS_LIST}",
    r"(?i:\*node data)": f"it is Netdraw's VNA; {_AS_LIST}",
    r"(%.*\n\s*)*+(?i:@relation)\s": f"it is Weka's ARFF; {_AS_CSV}",
    r"[-+.0-9]+( [0-9]+:[-+.0-9e]+){2}": "it is in the format of LIBSVM; save the matrix as Matrix Market",
    r"\$MeshFormat|# vtk DataFile": "it is a mesh of Gmsh or VTK; assemble the matrix, and save it as Matrix Market",
    r"Mat Object:": "it is PETSc's own text; write it with the viewer format ascii_matrixmarket",
    r"<\?xml|<!DOCTYPE|<graph\s": f"it is XML, but neither GraphML nor GEXF; {_AS_LIST}",
}
_SUFFIXES = {
    ".adjlist": "an adjacency list",
    ".multiline_adjlist": "an adjacency list",
    ".g6": "graph6",
    ".s6": "sparse6",
    ".d6": "digraph6",
    ".sif": "Cytoscape's SIF",
    ".tgf": "the Trivial Graph Format",
    ".lgl": "LGL",
    ".dot": "Graphviz's DOT",
    ".gv": "Graphviz's DOT",
}
# By a file that such a zip archive holds.
_ARCHIVES = {
    r"content\.xml": "it is an OpenDocument file; save the sheet as .xlsx or CSV",
    r"xl/workbook\.bin": "it is a binary .xlsb workbook; save it as .xlsx or CSV",
    r"word/document\.xml|ppt/presentation\.xml": "it is a Word or PowerPoint file; name a matrix file",
    r"Index/Document\.iwa": "it is a Numbers file; export the sheet as .xlsx or CSV",
    r"[^/]*/data\.pkl": "it is a PyTorch file, which could run code; save the matrix with scipy.sparse.save_npz",
}


def refuse_by_signature(head: bytes) -> None:
    for signature, problem in _SIGNATURES.items():
        if re.match(signature, head):
            raise InputError(problem)


def refuse_text(head: str, suffix: str) -> None:
    for start, problem in _TEXTS.items():
        if re.match(start, head.lstrip()):
            raise InputError(problem)
    if suffix in _SUFFIXES:
        raise InputError(f"its name says that it is {_SUFFIXES[suffix]}; {_AS_LIST}, or rename it if it is not")


def refuse_archive(names: list[str]) -> None:
    for name, problem in _ARCHIVES.items():
        if any(re.fullmatch(name, each) for each in names):
            raise InputError(problem)
