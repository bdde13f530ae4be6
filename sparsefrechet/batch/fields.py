"""The plain values of a job file, read from text, and the wording of mistakes in them."""

import cmath
import difflib
import inspect
import re
import typing
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from functools import cache
from typing import Annotated, Any

from pydantic import BeforeValidator, ConfigDict, Field, PlainValidator, TypeAdapter, ValidationError

# A longer value is cut short in messages.
MAX_QUOTED = 60
# Above this, a double no longer holds every whole number.
MAX_WHOLE = 2**53
# Without it, pydantic keeps an error for each of a million bad items, in gigabytes.
FIRST_MISTAKE = Field(fail_fast=True)


class Mistake(ValueError):
    """A fault in a job file; `at` leads from the value being checked to the faulty key inside it."""

    def __init__(self, message: str, *at: int | str) -> None:
        super().__init__(message)
        self.at = at


def quoted(value: Any) -> str:
    if isinstance(value, str):
        return repr(value if len(value) <= MAX_QUOTED else value[:MAX_QUOTED] + "...")
    if isinstance(value, list | dict):
        return "a list" if isinstance(value, list) else "a mapping"
    return "an empty value" if value is None else repr(value)


def unknown(kind: str, word: Any, known: Collection[str], *at: int | str) -> Mistake:
    near = difflib.get_close_matches(str(word)[:MAX_QUOTED].lower(), known, n=1) if isinstance(word, str) else []
    way_out = f"did you mean {near[0]!r}?" if near else f"choose from {', '.join(known)}" if known else "remove it"
    if isinstance(word, str) and kind == "key" and ":" in word:
        way_out = "put a space after the colon"
    elif isinstance(word, str) and kind == "key" and word[:1].isdigit():
        way_out = "if it is part of a number, write a decimal point and no commas"
    return Mistake(f"unknown {kind} {quoted(word)}; {way_out}", *at)


def one_of(kind: str, names: Collection[str]) -> PlainValidator:
    def check(value: Any) -> str:
        if not isinstance(value, str) or value not in names:
            raise unknown(kind, value, names)
        return str(value)

    return PlainValidator(check)


def _any_number(value: Any) -> float | complex:
    if isinstance(value, str):
        text = value.replace("\N{MINUS SIGN}", "-").lower().replace(".inf", "inf")
        text = re.sub(r"(?<=[\d.])d", "e", re.sub(r" ?([+-]) ?", r"\1", re.sub("i$", "j", text)))
        with suppress(ValueError):
            if not cmath.isnan(number := complex(text)):
                return number if number.imag else number.real
    raise Mistake(f"{quoted(value)} is not a number; write it like 0.5, 1e-8 or 1+2j")


def _number(value: Any) -> float | complex:
    if not cmath.isfinite(number := _any_number(value)):
        raise Mistake(f"{quoted(value)} is infinite; give a finite number")
    return number


def _real(value: Any) -> float:
    if isinstance(number := _number(value), complex):
        raise Mistake(f"{quoted(value)} is complex; give a real number")
    return number


def _is_whole(number: float | complex) -> bool:
    return isinstance(number, float) and number.is_integer() and abs(number) < MAX_WHOLE


def _whole(value: Any) -> int:
    if not _is_whole(number := _real(value)):
        raise Mistake(f"{quoted(value)} is not a whole number below 9e15")
    return int(number)


def _index(value: Any) -> int | str:
    """Return an int only where it prints as it was written, so that the label 007 stays itself."""
    if not isinstance(value, str):
        raise Mistake(f"{quoted(value)} is not an index; give a whole number or a node label")
    return int(value) if re.fullmatch("0|-?[1-9][0-9]{0,17}", value) else str(value)


def _two(value: Any) -> Any:
    if not isinstance(value, list) or len(value) != 2:
        raise Mistake("expected a list of two, such as [3, 7]")
    return value


def _path(value: Any) -> str:
    if not isinstance(value, str) or not value or re.search("[\0-\x1f\ud800-\udfff]", value):
        raise Mistake(f"{quoted(value)} is not a path; a path with backslashes needs single quotes or none")
    return str(value)


def listed_pairs(value: Any) -> Any:
    if value is None or value == "edges":
        return value and str(value)
    if not isinstance(value, list) or not value:
        raise Mistake(
            f"{quoted(value)} does not fit here; write it like [[3, 7], [7, 12]], edges or {{file: pairs.csv}}"
        )
    return _PAIR_LIST.validate_python(value)


Number = Annotated[Any, PlainValidator(_number)]
Real = Annotated[float, BeforeValidator(_real)]
Whole = Annotated[int, BeforeValidator(_whole)]
Index = Annotated[Any, PlainValidator(_index)]
Pair = Annotated[tuple[Index, Index], BeforeValidator(_two)]
_PAIR_LIST: TypeAdapter[Any] = TypeAdapter(Annotated[list[Pair], FIRST_MISTAKE])
PathText = Annotated[str, BeforeValidator(_path)]


def _as_numbers(value: Any) -> Any:
    if isinstance(value, list):
        return [_as_numbers(item) for item in value]
    with suppress(Mistake):
        number = _any_number(value)
        return int(number.real) if _is_whole(number) else number
    return value


@cache
def _parameters(target: Callable[..., Any]) -> dict[str, tuple[TypeAdapter[Any], bool]]:
    """Return the type of each parameter that `target` takes by keyword, and whether it is required."""
    hints, config = typing.get_type_hints(target), ConfigDict(arbitrary_types_allowed=True)
    return {
        name: (TypeAdapter(hints[name], config=config), parameter.default is parameter.empty)
        for name, parameter in inspect.signature(target).parameters.items()
        if parameter.kind in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY)
    }


def keywords(target: Callable[..., Any], given: Mapping[str, Any], other_keys: Collection[str]) -> dict[str, Any]:
    """Return the keys of `given` that are not `other_keys`, checked against the signature of `target`."""
    parameters, checked = _parameters(target), {}
    for key, value in given.items():
        if key in other_keys:
            continue
        if key not in parameters:
            raise unknown("key", key, [*parameters, *other_keys], key)
        checked[str(key)] = _converted(parameters[key][0], value, key)
    for name, (_, required) in parameters.items():
        if required and name not in checked:
            raise Mistake(f"the key {name!r} is missing; add it inside the braces, as in {{..., {name}: 2}}")
    return checked


def _converted(adapter: TypeAdapter[Any], value: Any, key: str) -> Any:
    if key == "weight" and isinstance(value, str):  # a column may be called "n", "no" or "2020"
        return {"false": False, "true": True}.get(value.lower(), str(value))
    with suppress(ValidationError):
        return adapter.validate_python(_as_numbers(value))
    try:
        return adapter.validate_python(value)
    except ValidationError as error:
        raise Mistake(f"{quoted(value)} does not fit: {error.errors()[0]['msg'].lower()}", key) from None
