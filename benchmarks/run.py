"""Time the solvers beside their peers, as files in configs/benchmarks/ say, and check every answer.

Writes NAME.json and NAME.png for each file, and prints tables. The exit status is 1 if one of this library's
answers is wrong or flagged, or if a method crashes.
"""

import argparse
import json
import platform
import sys
from dataclasses import replace
from functools import lru_cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import yaml

from sparsefrechet.support.threads import available_cores
from tests.oracle import relative_error

from .timing import measure, output, peers
from .timing.cases import Case, expected, fewest_nodes

# The default tolerance, and room for two probes being only a sample of the Frobenius error.
MAX_ERROR = 3e-8
DEFAULT_LIMIT = 120.0

_expected = lru_cache(maxsize=1)(expected)


def _point(method: str, case: Case, limit: float, repeats: int) -> dict[str, Any]:
    plain = replace(case, nodes=None, workers=None)
    if method in peers.LOOPS:
        method = f"{method}:{fewest_nodes(plain, _expected(plain))}"
    point = measure.measure(method, case, limit, repeats)
    point["ok"] = point.get("skipped") != "crashed"
    if "product" in point:
        product = point.pop("product")
        reference = _expected(plain)
        point["error"] = relative_error(product, reference[:, : product.shape[1]])
        if peers.is_ours(method) and case.nodes is None:
            point["ok"] = bool(point["converged"] and point["error"] <= MAX_ERROR)
    return point


def _experiment(entry: dict[str, Any], repeats: int, network: str | None) -> dict[str, Any]:
    ((axis, values),) = entry.get("vary", {"k": [entry["problem"].get("k")]}).items()
    points, given_up = [], {}
    for value in values:
        case = Case(**{**entry["problem"], axis: value})
        if network and case.matrix == "preferential_attachment":
            case = replace(case, file=network)
        for method in entry["methods"]:
            point = given_up.get(method) or _point(method, case, entry.get("limit", DEFAULT_LIMIT), repeats)
            if point.get("skipped", "").startswith("over") and axis != "matrix":  # later points are larger
                given_up[method] = point
            point["ok"] |= bool(entry.get("may_flag")) and point.get("converged") is False
            points.append({"method": method, "value": value, **point})
    output.table(entry["name"], axis, points)
    sys.stdout.flush()
    return {"name": entry["name"], "problem": entry["problem"], "axis": axis, "points": points}


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.run", description=__doc__)
    parser.add_argument("configs", nargs="+", type=Path)
    parser.add_argument("--only", default="", help="run the experiments whose name holds this text")
    parser.add_argument("--network", help="a matrix file to take the place of the gallery's network")
    parser.add_argument("--output", type=Path, default=Path("results/benchmarks"))
    options = parser.parse_args(argv)
    options.output.mkdir(parents=True, exist_ok=True)
    failed = False
    for path in options.configs:
        config = yaml.safe_load(path.read_text(encoding="utf-8"))
        repeats = config.get("repeats", measure.REPEATS)
        report: dict[str, Any] = {
            "machine": {"platform": platform.platform(), "cores": available_cores()},
            "versions": {name: version(name) for name in ("sparsefrechet", "numpy", "scipy", "numba")},
            "experiments": [],
        }
        if config.get("startup") and options.only in "startup":
            times = report["startup"] = measure.startup(min(repeats, 10))
            print(f"startup: {times['auto']:.2f} s, {times['auto'] / times['imports']:.2f} times the imports alone")
        for entry in config["experiments"]:
            if options.only in entry["name"]:
                report["experiments"].append(_experiment(entry, repeats, options.network))
            (options.output / f"{path.stem}.json").write_text(json.dumps(report, indent=1), encoding="utf-8")
        output.plot(report["experiments"], options.output / f"{path.stem}.png")
        failed |= not all(point["ok"] for each in report["experiments"] for point in each["points"])
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
