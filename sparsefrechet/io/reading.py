"""What a reader makes of a file."""

from dataclasses import dataclass

import scipy.sparse as sp


@dataclass(frozen=True, eq=False)
class Reading:
    matrix: sp.csr_array
    # How the file was read, in words that follow "read as".
    how: str
    labels: tuple[str, ...] | None = None
    # Where another reading would be fair too. Each names the option that settles it.
    doubts: tuple[str, ...] = ()
    # The names over the columns of a table whose rows have none.
    column_labels: tuple[str, ...] | None = None
    # Triplets with no size line do not show empty rows and columns at their end, nor always where they count from.
    open_ended: bool = False
    base_guessed: bool = False
