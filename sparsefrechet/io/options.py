"""What the caller says about a file, where the file does not say it itself."""

import os
from dataclasses import dataclass

from ..errors import InputError

FORMATS: tuple[str, ...] = ("mtx", "hb", "mat", "npz", "npy", "edges", "table", "triplets", "xlsx")
FORMATS += ("graphml", "gexf", "gml", "pajek", "metis", "dimacs")


@dataclass(frozen=True)
class Options:
    """The keywords of `read_matrix`. None leaves the matter to the file."""

    format: str | None = None
    variable: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None
    directed: bool | None = None
    weight: str | int | bool | None = None
    index_base: int | None = None
    totals: bool | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.weight, str | int | None) or self.weight is True:
            raise InputError(f"weight must be the name or number of a column, or False, not {self.weight!r}")
        if self.index_base not in (None, 0, 1) or not isinstance(self.index_base, int | None):
            raise InputError(f"index_base must be 0 or 1, not {self.index_base!r}")
        if self.index_base is not None and (self.format not in (None, "triplets") or self.directed is not None):
            raise InputError("index_base is for format 'triplets', which goes without directed; leave one out")
        if self.format == "triplets" and self.directed is False:
            raise InputError("directed is for edge lists, and a triplet sets one entry; leave it out, or change format")
        for name, value in vars(self).items():
            kind, expected = (bool, "True or False") if name in ("header", "directed", "totals") else (str, "a string")
            if value is not None and name not in ("weight", "index_base") and not isinstance(value, kind):
                raise InputError(f"{name} must be {expected}, not {value!r}")
        if self.format not in (None, *FORMATS):
            raise InputError(f"format must be one of {', '.join(FORMATS)}, not {self.format!r}")
        if self.decimal not in (None, ".", ","):
            raise InputError(f"decimal must be '.' or ',', not {self.decimal!r}")
        if self.delimiter is not None and (len(self.delimiter) != 1 or self.delimiter in '"\r\n\0'):
            raise InputError(f"delimiter must be one character, such as ',', ';', '\\t' or ' ', not {self.delimiter!r}")
        try:
            "".encode(self.encoding or "utf-8")
        except (LookupError, ValueError):
            raise InputError(f"encoding {self.encoding!r} is unknown; use a name such as 'utf-8' or 'cp1250'") from None


def file_name(path: object) -> str:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be a string or a Path, not {type(path).__name__}")
    return os.fsdecode(path)
