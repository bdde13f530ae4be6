"""The names in an output folder, and the record that is kept of each job; docs/jobs.md describes them."""

import cmath
import json
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict

VERSION = 1
SUMMARY_FORMAT = "sparsefrechet.summary"
ARRAY_FORMAT = "sparsefrechet.array"

SUMMARY = "summary.json"
REPORT = "report.html"
FIXED_FILES = (SUMMARY, REPORT)
STATE = ".sparsefrechet"
SUPERSEDED = "superseded"
# No suffix ends in another, so two jobs never share a file.
RESULT, VALUES, ENTRIES, TOP = SUFFIXES = (".npz", ".values.csv", ".entries.csv", ".top.csv")


class Record(BaseModel):
    """What became of one job: a row of summary.json."""

    model_config = ConfigDict(frozen=True)

    name: str
    status: Literal["ok", "inaccurate", "failed"]
    message: str = ""
    notes: list[str] = []
    reused: bool = False
    seconds: float = 0.0
    finished: str = ""
    result: dict[str, Any] = {}
    outputs: dict[str, str] = {}
    job: dict[str, Any] = {}
    inputs: dict[str, str] = {}
    read_as: dict[str, str] = {}
    fingerprint: str = ""
    versions: dict[str, str] = {}


def plain(value: Any) -> Any:
    """Return `value` as strict JSON holds it: complex and infinite numbers become text."""
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if hasattr(value, "tolist"):
        return plain(value.tolist())
    if isinstance(value, complex) or (isinstance(value, float) and not cmath.isfinite(value)):
        return str(value).strip("()")
    return value


def to_json(value: Any) -> str:
    return json.dumps(plain(value), indent=2, allow_nan=False) + "\n"
