"""Phrases that the readers' errors share."""

from collections.abc import Collection, Iterable
from itertools import islice

import numpy as np

from ..errors import InputError
from ..support.labels import SHOWN_CHARACTERS, SHOWN_NAMES
from ..support.labels import shown as shown

COPY_AGAIN = "copy or download the file again"


def listed(names: Iterable[str]) -> str:
    first = [shown(name) for name in islice(names, SHOWN_NAMES + 1)]
    return ", ".join(first[:SHOWN_NAMES] + ["..."] * (len(first) > SHOWN_NAMES))


def direction_of(mirrored: np.ndarray | bool) -> str:
    return "undirected" if np.all(mirrored) else "partly directed" if np.any(mirrored) else "directed"


def at_line(number: int, problem: str) -> InputError:
    return InputError(f"line {number}: {problem}")


def damaged(what: str, cause: object) -> InputError:
    # A library's message may quote the file at length.
    words = "".join(c if c.isprintable() else " " for c in str(cause)[: 3 * SHOWN_CHARACTERS])
    return InputError(f"the {what} is damaged or cut short ({words}); {COPY_AGAIN}")


def choose(names: Collection[str], variable: str | None, usual: Iterable[str] = ()) -> str:
    """Return the matrix that `variable` names, or else the only one, or else the only one with a usual name."""
    if not names:
        raise InputError("it holds no matrix of numbers; save the matrix in it as a variable or a file of its own")
    if variable is not None:
        if variable not in names:
            raise InputError(f"it holds no matrix {shown(variable)}; set variable to one of {listed(names)}")
        return variable
    candidates = list(names) if len(names) == 1 else [name for name in usual if name in names]
    if len(candidates) != 1:
        raise InputError(f"it holds several matrices; set variable to one of {listed(names)}")
    return candidates[0]
