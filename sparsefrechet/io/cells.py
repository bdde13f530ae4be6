"""A rectangle of text cells that remembers its lines, and the numbers in it."""

import re
from array import array
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ..errors import InputError
from .messages import at_line, shown

Row = tuple[int, list[str]]

# What separates thousands, besides the point or the comma.
_GROUP_MARKS = "'\u2019 \xa0\u202f"
_REAL = rf"(?:[0-9]++(?:[.,{_GROUP_MARKS}][0-9]++)*+\.?|[.,][0-9]++)(?:[eEdD][-+\u2212]?[0-9]++)?"
_SIGNED = rf"[-+\u2212]?(?:{_REAL}(?:[ij]| ?[-+] ?{_REAL}[ij])?|(?i:nan|inf|infinity))"
_NUMBER = re.compile(rf"{_SIGNED}|\({_SIGNED}(?<=j)\)")
# Cells are converted as one string, joined by a character that no text holds.
_JOINT = "\0"
_NOT_PLAIN = re.compile(r"[^-+.0-9eE\0]")
_FORTRAN_EXPONENT = re.compile(r"(?<=[0-9.])[dD](?=[-+]?[0-9])")


@dataclass(frozen=True)
class Cells:
    """A two-dimensional array of strings, with the line of each row."""

    text: np.ndarray
    lines: np.ndarray

    @classmethod
    def from_rows(cls, rows: Iterable[Row], width: int, reason: str) -> "Cells":
        """Collect rows of `width` cells; `reason` completes the error for any other row."""
        flat: list[str] = []
        lines = array("q")
        for number, row in rows:
            if len(row) != width:
                raise at_line(number, f"the number of values in {shown(' '.join(row))} is {len(row)}, where {reason}")
            flat += row
            lines.append(number)
        return cls(np.array(flat, object).reshape(len(lines), width), np.array(lines))

    def part(self, rows: slice | list[int] = slice(None), columns: slice | list[int] = slice(None)) -> "Cells":
        return Cells(self.text[rows, columns], self.lines[rows])

    def error(self, position: int, problem: str) -> InputError:
        """Return the error for the cell at a row-major position."""
        return at_line(self.lines[position // self.text.shape[1]], f"{shown(self.text.flat[position])} {problem}")

    def refuse(self, wrong: np.ndarray, problem: str) -> None:
        if wrong.any():
            raise self.error(int(wrong.argmax()), problem)

    def whole_numbers(self, low: int, high: int, what: str) -> np.ndarray:
        values = self.numbers(".", grouped=False)
        self.refuse(
            (values != np.floor(values)) | (values < low) | (values > high),
            f"is not {what} from {low} to {high}; correct it, or the sizes in the header",
        )
        return values.astype(np.int64)

    def numbers(self, decimal: str | None, *, grouped: bool = True, allow_complex: bool = False) -> np.ndarray:
        """Convert every cell to a finite number. With `grouped`, a stated decimal mark admits thousands separators."""
        cells = self.text.ravel().tolist()
        joined = _JOINT.join(cells)
        kind: type = float
        if decimal == "," or _NOT_PLAIN.search(joined):
            joined = joined.replace("\N{MINUS SIGN}", "-")
            if decimal is not None and grouped:
                joined = _without_groups(joined, decimal)
            if (decimal or self._decimal_mark(joined)) == ",":
                joined = joined.translate(str.maketrans(",.", ".,"))
            # Python alone would read 1_0 as ten.
            joined = _FORTRAN_EXPONENT.sub("e", joined).replace("_", "?")
            if allow_complex and re.search(r"[0-9.][ij]", joined):
                kind, joined = complex, re.sub(r" ?([-+]) ?", r"\1", joined).replace("i", "j")
            cells = joined.split(_JOINT) if cells else []
        remaining = iter(cells)
        try:
            values: np.ndarray = np.fromiter(map(kind, remaining), kind, len(cells))
        except ValueError:
            position = len(cells) - 1 - sum(1 for _ in remaining)
            cell = self.text.flat[position]
            if grouped and is_number(cell) and re.search(rf"[.,{_GROUP_MARKS}]", cell):
                problem = "does not fit one decimal mark, or has a thousands separator; set decimal to '.' or ','"
            else:
                problem = "is not a number; " + ("correct it" if cell else "write 0 for a zero")
            raise self.error(position, problem) from None
        self.refuse(~np.isfinite(values), "is not finite in double precision; correct it")
        return values.reshape(self.text.shape)

    def refuse_if_only_thousands(self, mark: str) -> None:
        """Refuse cells in which every `mark` could as well separate thousands."""
        marked = [(position, cell) for position, cell in enumerate(self.text.flat) if mark in cell]
        pattern = re.compile(rf"[-+\u2212]?[1-9][0-9]{{0,2}}[{mark}][0-9]{{3}}")
        if marked and all(pattern.fullmatch(cell) for _, cell in marked):
            raise self.error(
                marked[0][0], "may have a decimal mark or a thousands separator; set decimal to '.' or ','"
            )

    def _decimal_mark(self, joined: str) -> str:
        if "," not in joined or "." in joined:
            return "."
        self.refuse_if_only_thousands(",")
        return ","


def is_number(cell: str) -> bool:
    """Say whether a cell is a number in some spelling, as against a label."""
    return _NUMBER.fullmatch(cell) is not None


def _without_groups(joined: str, decimal: str) -> str:
    separator = f"[{_GROUP_MARKS}{'.' if decimal == ',' else ','}]"
    grouped = rf"(?<![^\0+-])[1-9][0-9]{{0,2}}(?:{separator}[0-9]{{3}})++(?![0-9])"
    return re.sub(grouped, lambda match: re.sub(separator, "", match[0]), joined)
