"""From a job file to checked jobs, or to a list of its mistakes with their lines."""

import os
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from ..errors import InputError
from . import document, sweep
from .fields import Mistake, quoted
from .layout import FIXED_FILES, SUFFIXES
from .schema import TASKS, Job, JobFile

# A night holds about this many jobs of a few seconds.
MAX_JOBS = 10_000
# Defaults and sweeps copy values into every job; this many are checked within seconds.
MAX_JOB_VALUES = 2 * document.MAX_VALUES
# More than fits on a screen helps nobody.
MAX_MISTAKES = 10
# Steps that the schema adds when it writes out a short form.
_HIDDEN_STEPS = ("entry", "values")
# These change the matrix that f is taken of, so a task that cannot take them must not ignore their defaults.
_OF_THE_MATRIX = ("mass", "nullspace")


@dataclass(frozen=True)
class Batch:
    path: Path
    output: Path
    report: bool
    jobs: tuple[Job, ...]

    @property
    def folder(self) -> Path:
        return self.path.parent

    def missing_files(self) -> list[str]:
        files = dict.fromkeys(file for job in self.jobs for file in job.files)
        return [file for file in files if not os.path.isfile(locate(self.folder, file))]


def locate(folder: Path, name: str) -> Path:
    return folder / os.path.expanduser(name)


def load(path: Path, output: Path | None = None) -> Batch:
    """Read and check a job file, or raise InputError. `output` replaces the folder that the file names."""
    if (root := _read(path)) is None:
        raise InputError(f"{path}: the file is empty; 'sparsefrechet init' writes a job file to start from")
    try:
        header = JobFile.model_validate(root)
        mistakes: list[str] = []
    except ValidationError as error:
        mistakes = list(describe(error, root))
    else:
        jobs, mistakes = _jobs(root)
    if mistakes:
        raise InputError("\n".join(f"{path}, {mistake}" for mistake in mistakes[:MAX_MISTAKES]))
    batch = Batch(path, output or locate(path.parent, header.output), header.report, tuple(jobs))
    _refuse_to_overwrite_inputs(batch)
    return batch


def _read(path: Path) -> Any:
    try:
        with path.open("rb") as file:
            data = file.read(document.MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; 'sparsefrechet init' writes a job file to start from") from None
    if len(data) > document.MAX_BYTES:
        raise InputError(f"{path}: a job file may have {document.MAX_BYTES:,} bytes at most; split it")
    try:
        return document.parse(document.decode(data))
    except document.DocumentError as error:
        raise InputError(f"{path}, {error}") from None


def describe(error: ValidationError | Mistake, node: Any, line: int = 1) -> Iterator[str]:
    """Yield ``line N: key: cause`` for each mistake found in `node`, which starts on `line`."""
    for at, cause in causes(error):
        yield f"line {document.line_of(node, at, line)}: {dotted(at)}{cause}"


def dotted(at: tuple[int | str, ...]) -> str:
    steps = "".join(f"[{step}]" if isinstance(step, int) else f".{step[:40]}" for step in at)
    return f"{steps[1:]}: " if at else ""


def causes(error: ValidationError | Mistake) -> Iterator[tuple[tuple[int | str, ...], str]]:
    if isinstance(error, Mistake):
        yield error.at, str(error)
        return
    for detail in error.errors(include_url=False)[:MAX_MISTAKES]:
        at = tuple(step for step in detail["loc"] if step not in _HIDDEN_STEPS)
        if isinstance(cause := detail.get("ctx", {}).get("error"), ValueError):
            yield at + getattr(cause, "at", ()), str(cause)
        elif detail["type"] == "missing":
            yield at, "missing; add this key"
        else:
            yield at, f"{quoted(detail['input'])} does not fit: {detail['msg'][0].lower()}{detail['msg'][1:]}"


def _jobs(root: dict[str, Any]) -> tuple[list[Job], list[str]]:
    jobs: list[Job] = []
    mistakes: list[str] = []
    lines: dict[str, int] = {}
    count = values = 0
    for position, own in enumerate(root["jobs"]):
        line = document.line_of(root, ("jobs", position))
        point = own
        try:
            if not isinstance(own, dict):
                raise Mistake(f"{quoted(own)} is not a job; write it like {Job.example}")
            point = merged = _with_defaults(own, root.get("defaults") or {})
            points = sweep.count(merged.get("sweep"))
            count, values = count + points, values + _values_in(merged, points)
            if count > MAX_JOBS or values > MAX_JOB_VALUES:
                limits = f"{MAX_JOBS:,} jobs or {MAX_JOB_VALUES:,} values"
                mistakes.append(f"line {line}: more than {limits} with sweeps and defaults written out; split the file")
                break
            for point in sweep.expand(merged):
                jobs.append(job := Job.model_validate(point))
                if (name := _file_key(job.name)) in lines:
                    raise Mistake(f"{quoted(job.name)} is also the name of a job on line {lines[name]}; rename one")
                lines[name] = line
        except (ValidationError, Mistake) as error:
            mistakes += describe(error, point, line)
        if len(mistakes) >= MAX_MISTAKES:
            break
    return jobs, list(dict.fromkeys(mistakes))


def _with_defaults(own: dict[str, Any], defaults: dict[str, Any]) -> dict[str, Any]:
    """Add the defaults that the job's task takes, so that one file can mix tasks."""
    task = own.get("task", defaults.get("task", "frechet"))
    keys = TASKS.get(task) if isinstance(task, str) else None
    taken = {key for key in defaults if not keys or keys.allows(key) or key in _OF_THE_MATRIX}
    taken -= {*(keys.not_by_default if keys else ())}
    taken -= {"pairs", "symmetric"} if task == "trace_hessian" and own.get("directions") else set()
    own = own | {key: value for key, value in defaults.items() if key not in own and key in taken}
    return own | {"function": "log"} if task == "logdet" and "function" not in own else own


def _values_in(job: dict[str, Any], points: int) -> int:
    fixed = sum(document.size_of(value) for key, value in job.items() if key != "sweep")
    swept = sum(document.size_of(values) * points // len(values) for values in (job.get("sweep") or {}).values())
    return fixed * points + swept


def _file_key(name: str) -> str:
    """Equal for names that macOS or Windows takes for one file."""
    return unicodedata.normalize("NFC", name).casefold()


def _refuse_to_overwrite_inputs(batch: Batch) -> None:
    output = os.path.realpath(batch.output)
    written = {_file_key(job.name + suffix) for job in batch.jobs for suffix in SUFFIXES} | set(FIXED_FILES)
    for name in {batch.path.name, *(file for job in batch.jobs for file in job.files)}:
        path = locate(batch.folder, name)
        for folder, file in (os.path.split(os.path.realpath(path)), (os.path.realpath(path.parent), path.name)):
            if folder == output and _file_key(file) in written:
                raise InputError(
                    f"{batch.path}: the input {name!r} is also an output of this file; "
                    "rename the job, or choose another output folder"
                )
