"""Labels in the cells of a CSV file, which a spreadsheet must not take for formulas."""

import re

# A label that starts with quotes of its own gets one more, so that the step can be undone.
_FORMULA = re.compile(r"(?!-\d+$)'*(\s*[=+\-@]|[\t\r])")


def as_text(label: str) -> str:
    return "'" + label if _FORMULA.match(label) else label


def as_written(cell: str) -> str:
    """Undo `as_text`."""
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell[1:]) else cell
