"""The keys of a job file; docs/jobs.md describes each."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import AfterValidator, BaseModel, ConfigDict, Field, PlainValidator, model_validator

from .. import condition, solvers
from ..api.options import checked
from ..errors import InputError
from ..io.options import Options as ReaderOptions
from ..methods import rules as quadrature
from . import catalog
from .fields import (
    FIRST_MISTAKE,
    Index,
    Mistake,
    Number,
    Pair,
    PathText,
    Real,
    Whole,
    keywords,
    listed_pairs,
    one_of,
    quoted,
    unknown,
)

VERSION = 1
# With the longest suffix this stays within the 255 bytes that file systems allow.
MAX_NAME_BYTES = 200
# A slip of the finger should not fill the memory.
MAX_TIMES = 10**6
_NOT_IN_FILE_NAMES = re.compile(r'[/\\:*?"<>|]|^[. ]|[. ]$|^(con|prn|aux|nul|com\d|lpt\d)(\.|$)', re.IGNORECASE)

Count = Annotated[Whole, Field(ge=1)]
Tolerance = Annotated[Real, Field(ge=0)]
OPTION_KEYS = ("rtol", "atol", "solver", "rule", "nodes", "spectrum", "workers")
_PRODUCT_KEYS = ("terms", "rtol", "atol", "solver", "rule", "workers")
_PENCIL_KEYS = (*OPTION_KEYS, "mass", "nullspace")
VECTOR_KEYS = ("b", "u", "v", "nullspace")
_COMMON_KEYS = ("name", "task", "matrix", "function", "index_base", "sweep")


@dataclass(frozen=True)
class TaskKeys:
    required: tuple[str, ...]
    optional: tuple[str, ...]
    # Keys that only the job itself can set: files from before the task took them have such defaults for other jobs.
    not_by_default: tuple[str, ...] = ()

    def allows(self, key: str) -> bool:
        return key in _COMMON_KEYS + self.required + self.optional


TASKS = {
    "frechet": TaskKeys(("directions",), ("entries", "top", *_PENCIL_KEYS)),
    "action": TaskKeys(("b",), ("directions", "times", "entrywise", *_PENCIL_KEYS)),
    "gradient": TaskKeys(("u", "v"), ("entries", "top", *_PENCIL_KEYS)),
    "pattern_gradient": TaskKeys(("u", "v"), ("directions", "pairs", "times", "wrt", "entrywise", *_PENCIL_KEYS)),
    "jacobian": TaskKeys(("directions", "b"), ("times", "entrywise", *_PENCIL_KEYS)),
    "hessian": TaskKeys(("directions", "u", "v"), _PENCIL_KEYS),
    "propagate": TaskKeys(("amplitudes", "b"), ("every", *_PRODUCT_KEYS)),
    "propagate_gradient": TaskKeys(("amplitudes", "u", "b"), _PRODUCT_KEYS),
    "trace": TaskKeys((), ("directions", *_PENCIL_KEYS)),
    "logdet": TaskKeys((), _PENCIL_KEYS, ("function",)),
    "trace_gradient": TaskKeys(("pairs",), ("symmetric", "directions", *_PENCIL_KEYS), ("directions",)),
    "trace_hessian": TaskKeys((), ("pairs", "symmetric", "directions", *_PENCIL_KEYS), ("directions",)),
    "cond": TaskKeys((), ("level", "relative", "method", *OPTION_KEYS)),
    "kronecker_form": TaskKeys((), ("order", *OPTION_KEYS)),
}


class Section(BaseModel):
    """A mapping of a job file. A subclass may accept a short form, and keys that depend on a name."""

    model_config = ConfigDict(frozen=True)
    example: ClassVar[str]

    @model_validator(mode="before")
    @classmethod
    def _read(cls, data: Any) -> Any:
        data = data if isinstance(data, dict) else cls.long_form(data)
        if not isinstance(data, dict):
            raise Mistake(f"{quoted(data)} does not fit here; write it like {cls.example}")
        keys = [key for key in cls.model_fields if key != "parameters"]
        if (target := cls.takes_parameters_of(data)) is not None:
            parameters = keywords(target, data, keys)
            if target is ReaderOptions:
                ReaderOptions(**parameters)  # checks their values
            return {**data, "parameters": parameters}
        for key in data:
            if key not in keys:
                raise unknown("key", key, keys, key)
        return data

    @classmethod
    def long_form(cls, data: Any) -> Any:
        return data

    @classmethod
    def takes_parameters_of(cls, data: dict[str, Any]) -> Any:
        return None

    def require_one(self, *keys: str) -> None:
        if sum(getattr(self, key) is not None for key in keys) != 1:
            raise Mistake(f"give exactly one of {', '.join(keys)}, as in {self.example}")


def _look_up(kind: str, builders: dict[str, Any], data: dict[str, Any], key: str) -> Any:
    if not isinstance(data[key], str) or data[key] not in builders:
        raise unknown(kind, data[key], builders, key)
    return builders[data[key]]


class Matrix(Section):
    example = "{file: A.mtx} or {gallery: lesp, n: 100}"
    file: PathText | None = None
    gallery: str | None = None
    parameters: dict[str, Any] = {}
    scale: Number = 1.0
    shift: Number = 0.0

    @classmethod
    def long_form(cls, data: Any) -> Any:
        return {"file": data} if isinstance(data, str) else data

    @classmethod
    def takes_parameters_of(cls, data: dict[str, Any]) -> Any:
        if "gallery" in data and "file" not in data:
            return _look_up("gallery matrix", catalog.matrix_builders(), data, "gallery")
        return ReaderOptions if "file" in data and "gallery" not in data else None

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        self.require_one("file", "gallery")
        return self

    @property
    def source(self) -> str:
        """Equal for matrices that differ in scale and shift only."""
        return repr((self.file, self.gallery, sorted(self.parameters.items())))

    @property
    def key(self) -> str:
        return repr((self.source, self.scale, self.shift))


class Function(Section):
    example = "exp or {name: power, p: 0.3}"
    name: str
    parameters: dict[str, Any] = {}

    @classmethod
    def long_form(cls, data: Any) -> Any:
        return {"name": data} if isinstance(data, str) else data

    @classmethod
    def takes_parameters_of(cls, data: dict[str, Any]) -> Any:
        return _look_up("function", catalog.function_builders(), data, "name") if "name" in data else None

    @model_validator(mode="after")
    def _has_valid_parameters(self) -> Self:
        try:
            self.build()
        except ArithmeticError:
            raise Mistake("its parameters leave the range of double precision; use more moderate ones") from None
        return self

    def build(self) -> Any:
        return catalog.function_builders()[self.name](**self.parameters)


class Vector(Section):
    example = "ones, [1, 0.5, 2], {unit: 3}, {random: 7} or {file: b.mtx}"
    constant: Number = None
    values: Annotated[list[Number], Field(min_length=1), FIRST_MISTAKE] | None = None
    unit: Index = None
    random: Annotated[Whole, Field(ge=0)] | None = None
    file: PathText | None = None
    parameters: dict[str, Any] = {}

    @classmethod
    def long_form(cls, data: Any) -> Any:
        return {"values": data} if isinstance(data, list) else {"constant": "1"} if data == "ones" else data

    @classmethod
    def takes_parameters_of(cls, data: dict[str, Any]) -> Any:
        return ReaderOptions if "file" in data else None

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        self.require_one("constant", "values", "unit", "random", "file")
        return self


class Direction(Section):
    example = "[3, 7], {edge: [3, 7]}, {u: ones, v: {unit: 3}}, {matrix: E.mtx} or {result: L.npz}"
    entry: Pair | None = None
    edge: Pair | None = None
    u: Vector | None = None
    v: Vector | None = None
    matrix: Matrix | None = None
    result: PathText | None = None

    @classmethod
    def long_form(cls, data: Any) -> Any:
        return {"entry": data} if isinstance(data, list) else data

    @model_validator(mode="after")
    def _is_of_one_kind(self) -> Self:
        if (self.u is None) != (self.v is None):
            raise Mistake("u and v go together; give both")
        self.require_one("entry", "edge", "u", "matrix", "result")
        return self


class PairFile(Section):
    example = "{file: pairs.csv}"
    file: PathText
    parameters: dict[str, Any] = {}

    @classmethod
    def takes_parameters_of(cls, data: dict[str, Any]) -> Any:
        return ReaderOptions


def _pairs(value: Any) -> Any:
    return PairFile.model_validate(value) if isinstance(value, dict) else listed_pairs(value)


Pairs = Annotated[Any, PlainValidator(_pairs)]


class Times(Section):
    example = "[0, 0.5, 2] or {start: 0, stop: 5, count: 11}"
    values: Annotated[list[Real], Field(min_length=1), FIRST_MISTAKE] | None = None
    start: Real | None = None
    stop: Real | None = None
    count: Annotated[Whole, Field(ge=2, le=MAX_TIMES)] | None = None

    @classmethod
    def long_form(cls, data: Any) -> Any:
        return {"values": data} if isinstance(data, list) else data

    @model_validator(mode="after")
    def _is_of_one_kind(self) -> Self:
        self.require_one("values", "stop")
        if (self.stop is None) != (self.count is None) or (self.stop is None and self.start is not None):
            raise Mistake(f"stop and count go together, with start if it is not 0, as in {self.example}")
        return self

    def build(self) -> np.ndarray:
        if self.stop is None or self.count is None:
            return np.array(self.values)
        return np.linspace(self.start or 0.0, self.stop, self.count)


class Amplitudes(Section):
    example = "[[1, 0.3], [1, -0.2]] or {file: pulse.csv}"
    values: Annotated[list[Annotated[list[Number], FIRST_MISTAKE]], Field(min_length=1), FIRST_MISTAKE] | None = None
    file: PathText | None = None
    parameters: dict[str, Any] = {}

    @classmethod
    def long_form(cls, data: Any) -> Any:
        return {"values": data} if isinstance(data, list) else {"file": data} if isinstance(data, str) else data

    @classmethod
    def takes_parameters_of(cls, data: dict[str, Any]) -> Any:
        return ReaderOptions if "file" in data else None

    @model_validator(mode="after")
    def _is_a_table(self) -> Self:
        self.require_one("values", "file")
        if len(set(map(len, self.values or [[]]))) > 1:
            raise Mistake("its rows differ in length; give each slice one number for each term")
        return self


class Top(Section):
    example = "20 or {count: 20, among: edges}"
    count: Count
    among: Annotated[str, one_of("choice", ("all", "edges", "non_edges"))] = "all"
    symmetric: bool = False

    @classmethod
    def long_form(cls, data: Any) -> Any:
        return {"count": data} if isinstance(data, str) else data


def _file_name(name: str) -> str:
    # Persian, Indic scripts and emoji need the zero-width joiners.
    visible = re.sub("[\u200c\u200d]", "", name)
    if not visible or not visible.isprintable() or _NOT_IN_FILE_NAMES.search(name):
        raise Mistake(f"{quoted(name)} cannot be a file name; use letters, digits, '-' and '_'")
    if len(name.encode()) > MAX_NAME_BYTES:
        raise Mistake(f"{quoted(name)} is longer than {MAX_NAME_BYTES} bytes; shorten it")
    return name


class Settings(Section):
    """The keys of a job, all optional, as under ``defaults``. An option left at None takes the library's default."""

    example = "{name: heat, matrix: A.mtx, function: exp, directions: [[3, 7]]}"
    name: Annotated[str, AfterValidator(_file_name)] | None = None
    task: Annotated[str, one_of("task", TASKS)] = "frechet"
    matrix: Matrix | None = None
    mass: Matrix | None = None
    nullspace: Vector | None = None
    function: Function | None = None
    index_base: Annotated[str, one_of("index base", ("0", "1", "labels"))] | None = None
    directions: Annotated[list[Direction], FIRST_MISTAKE] = []
    b: Vector | None = None
    times: Times | None = None
    u: Vector | None = None
    v: Vector | None = None
    terms: Annotated[list[Matrix], FIRST_MISTAKE] = []
    amplitudes: Amplitudes | None = None
    every: bool = False
    entrywise: bool | None = None
    pairs: Pairs = None
    wrt: Annotated[str, one_of("matrix", ("A", "mass"))] = "A"
    symmetric: bool = False
    level: Annotated[Whole, Field(ge=1, le=2)] = 1
    relative: bool = False
    method: Annotated[str, one_of("method", condition.METHODS)] = "auto"
    order: Count = 1
    entries: Pairs = None
    top: Top | None = None
    rtol: Tolerance | None = None
    atol: Tolerance | None = None
    solver: Annotated[str, one_of("solver", solvers.NAMES)] | None = None
    rule: Annotated[str, one_of("rule", quadrature.NAMES)] | None = None
    nodes: Count | None = None
    spectrum: Annotated[list[Number], FIRST_MISTAKE] | None = None
    workers: Count | None = None
    sweep: Any = Field(default=None, exclude=True)


class Job(Settings):
    """One job, with its defaults filled in and its sweep written out."""

    name: Annotated[str, AfterValidator(_file_name)]
    matrix: Matrix
    function: Function

    @model_validator(mode="after")
    def _suits_its_task(self) -> Self:
        keys = TASKS[self.task]
        for key in sorted(self.model_fields_set):
            if not keys.allows(key) and getattr(self, key) is not None:
                tasks = " or ".join(task for task in TASKS if TASKS[task].allows(key))
                remove = f"set {key}: null in this job" if key in ("mass", "nullspace") else "remove it"
                raise Mistake(f"the task {self.task} does not take it; {remove}, or set task to {tasks}", key)
        for key in keys.required:
            if not getattr(self, key):
                raise Mistake(f"missing or empty; the task {self.task} needs it", key)
        for at, index in self._indices():
            if self.index_base != "labels" and isinstance(index, str):
                raise Mistake(f"{quoted(index)} is not a row number; for node labels set index_base: labels", *at)
            if self.index_base != "labels" and index < (base := int(self.index_base or 0)):
                raise Mistake(f"the index {index} is below {base}, the first; correct it or set index_base", *at)
        return self

    @model_validator(mode="after")
    def _has_valid_options(self) -> Self:
        try:
            checked(self.options)
        except InputError as error:
            named = [key for key in self.options if str(error).startswith(key)]
            raise Mistake(str(error), *named) from None
        return self

    @model_validator(mode="after")
    def _has_a_function_of_time(self) -> Self:
        if self.times is not None and (name := self.function.name) not in ("exp", "phi", "cos_sqrt", "sinc_sqrt"):
            raise Mistake(f"it is for exp, phi, cos_sqrt and sinc_sqrt, not for {name}; use a sweep instead", "times")
        return self

    @model_validator(mode="after")
    def _is_an_exponential_if_it_must(self) -> Self:
        if (self.entrywise or self.amplitudes) and self.function.name != "exp":
            what = "entrywise" if self.entrywise else f"the task {self.task}"
            raise Mistake(f"{what} is for exp, not for {self.function.name}", "function")
        return self

    @model_validator(mode="after")
    def _is_a_whole_trace(self) -> Self:
        if self.task == "logdet" and self.function.name != "log":
            raise Mistake("the task logdet is for log; remove this key, or set task to trace", "function")
        if self.task == "trace_hessian" and bool(self.pairs) == bool(self.directions):
            cause = "remove it, or the directions" if self.pairs else "missing or empty"
            raise Mistake(f"{cause}; the task trace_hessian needs either pairs or directions", "pairs")
        if self.task == "trace_hessian" and self.symmetric and self.directions:
            raise Mistake("it is for pairs; with directions, give edges or symmetric matrices", "symmetric")
        return self

    @model_validator(mode="after")
    def _can_be_differentiated_by_mass(self) -> Self:
        if self.wrt == "mass" and self.mass is None:
            raise Mistake("the job has no mass; add the key mass, or remove this one", "wrt")
        if self.wrt == "mass" and self.nullspace and self.directions:
            raise Mistake("with nullspace, a gradient by mass takes no directions; remove one of the three", "wrt")
        return self

    def _vectors(self) -> Iterator[tuple[tuple[int | str, ...], Vector]]:
        found: list[tuple[tuple[int | str, ...], Vector | None]] = [((key,), getattr(self, key)) for key in VECTOR_KEYS]
        for position, direction in enumerate(self.directions):
            found += [(("directions", position, key), getattr(direction, key)) for key in "uv"]
        return ((at, vector) for at, vector in found if vector is not None)

    def _indices(self) -> Iterator[tuple[tuple[int | str, ...], Any]]:
        for position, direction in enumerate(self.directions):
            yield from ((("directions", position), index) for index in direction.entry or direction.edge or ())
        for key, pairs in (("pairs", self.pairs), ("entries", self.entries)):
            for position, pair in enumerate(pairs if isinstance(pairs, list) else ()):
                yield from (((key, position), index) for index in pair)
        yield from ((at, vector.unit) for at, vector in self._vectors() if vector.unit is not None)

    @property
    def gives_indices(self) -> bool:
        return next(self._indices(), None) is not None

    @property
    def files(self) -> list[str]:
        """The input files, as the job file names them."""
        files = [
            self.matrix.file,
            *(each.file for each in (self.mass, self.amplitudes, *self.terms) if each),
            *(vector.file for _, vector in self._vectors()),
        ]
        files += [pairs.file for pairs in (self.pairs, self.entries) if isinstance(pairs, PairFile)]
        for direction in self.directions:
            files += [direction.result, direction.matrix.file if direction.matrix else None]
        return [file for file in dict.fromkeys(files) if file is not None]

    @property
    def options(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in (*OPTION_KEYS, "entrywise") if getattr(self, key) is not None}


def _known_version(version: int) -> int:
    if version > VERSION:
        raise Mistake(f"this release reads job files up to version {VERSION}; upgrade sparsefrechet")
    return version


def _some_jobs(jobs: Any) -> Any:
    if not isinstance(jobs, list) or not jobs:
        raise Mistake("expected a list of jobs, each starting with '- name:'")
    return jobs


class JobFile(Section):
    example = "the file that 'sparsefrechet init' writes"
    version: Annotated[Count, AfterValidator(_known_version)] = VERSION
    output: PathText = "results"
    report: bool = False
    defaults: Settings | None = None
    jobs: Annotated[list[Any], PlainValidator(_some_jobs)]
