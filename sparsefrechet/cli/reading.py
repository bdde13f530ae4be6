"""The options of the reader as flags, and a matrix or a function that is written as in a job file."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import click

from ..errors import InputError

if TYPE_CHECKING:
    from ..batch.inputs import LoadedMatrix
    from ..batch.schema import Matrix

# Enough to see what the labels look like.
LABELS_SHOWN = 5

_FLAGS = (
    click.option("--format", metavar="NAME", help="The format of the file, such as edges, triplets or table."),
    click.option("--variable", metavar="NAME", help="Which matrix, sheet or member of the file."),
    click.option("--encoding", metavar="NAME", help="The encoding of a text file."),
    click.option("--delimiter", metavar="CHAR", help="What stands between cells; \\t for a tab."),
    click.option("--decimal", metavar="CHAR", help="The decimal mark, . or ,"),
    click.option("--header/--no-header", default=None, help="Whether the first row names the columns."),
    click.option("--directed/--undirected", default=None, help="Whether an edge sets one entry, or its mirror too."),
    click.option("--weight", metavar="COLUMN", help="The column or attribute of the weights; false for none."),
    click.option("--no-weight", is_flag=True, help="Give each edge the weight 1."),
    click.option("--index-base", type=click.Choice(["0", "1"]), help="Where the indices of triplets start."),
    click.option("--totals/--no-totals", default=None, help="Whether a table has a row or a column of totals."),
)


def reader_flags(command: Callable[..., None]) -> Callable[..., None]:
    for flag in reversed(_FLAGS):
        command = flag(command)
    return command


def given(flags: dict[str, Any]) -> dict[str, Any]:
    """Return the flags that were set, as the keys of a job file."""
    keys = {key: value for key, value in flags.items() if value is not None and key != "no_weight"}
    if flags["no_weight"] and keys.setdefault("weight", "false") != "false":
        raise InputError("--weight and --no-weight contradict each other; leave one out")
    return keys | ({"delimiter": "\t"} if keys.get("delimiter") in ("\\t", "tab") else {})


def section(model: Any, text: str, argument: str, keys: dict[str, Any] | None = None) -> Any:
    """Read a word, or a mapping in braces. With further `keys`, the word is a file."""
    from pydantic import ValidationError

    from ..batch import document, jobfile

    try:
        written = document.parse(text) if text.startswith("{") else {"file": text} if keys else text
        return model.model_validate({**written, **keys} if keys and isinstance(written, dict) else written)
    except document.DocumentError as error:
        raise InputError(f"{argument}: {error}") from None
    except ValidationError as error:
        causes = (f"{argument}: {jobfile.dotted(at)}{cause}" for at, cause in jobfile.causes(error))
        raise InputError("\n".join(causes)) from None


def matrix_named(text: str, argument: str, flags: dict[str, Any]) -> "Matrix":
    from ..batch.schema import Matrix

    return section(Matrix, text, argument, given(flags))


def how_read(matrix: "LoadedMatrix") -> tuple[dict[str, Any], dict[str, str]]:
    """Return how the file was read and its first labels, for JSON and in words."""
    labels, how = matrix.labels or (), next(iter(matrix.read_as.values()), None)
    facts = {"read_as": how, "first_labels": labels[:LABELS_SHOWN] or None, "notes": matrix.notes}
    lines = {"read as": how, "labels": ", ".join(labels[:LABELS_SHOWN]) + ", ..." * (len(labels) > LABELS_SHOWN)}
    return facts, {heading: line for heading, line in lines.items() if line}
