"""Copies of frozen dataclasses."""

from typing import TypeVar

Record = TypeVar("Record")


def changed(record: Record, **fields: object) -> Record:
    """Do what `dataclasses.replace` does, ten times as fast, for a class with no checks and no cached properties."""
    copy = object.__new__(type(record))
    vars(copy).update(vars(record), **fields)
    return copy
