"""Tables and plots of the measured points."""

from math import inf
from pathlib import Path
from statistics import median
from typing import Any

from benchmarks.reference import print_table
from sparsefrechet.support.memory import format_bytes

from .peers import is_ours

Point = dict[str, Any]


def _best(points: list[Point]) -> float:
    return min((point["seconds"] for point in points if "seconds" in point), default=float("nan"))


def _cell(point: Point) -> str:
    if "skipped" in point:
        return point["skipped"]
    flag = ", flagged" if point.get("converged") is False else ""
    flag += f", {point['nodes']} nodes" if "nodes" in point else ""
    return f"{point['seconds']:.3g} s, {format_bytes(point['bytes'])}, error {point['error']:.0e}{flag}"


def table(name: str, axis: str, points: list[Point]) -> None:
    methods, rows = list(dict.fromkeys(point["method"] for point in points)), []
    for value in dict.fromkeys(point["value"] for point in points):
        here = [point for point in points if point["value"] == value]
        auto = _best([point for point in here if point["method"] == "auto"])
        peer = _best([point for point in here if not is_ours(point["method"])])
        named = _best([point for point in here if is_ours(point["method"]) and point["method"] != "auto"])
        rows.append([value, *map(_cell, here), f"{peer / auto:.3g}", f"{auto / named:.2f}"])
    print(f"\n## {name}\n")
    print_table([axis, *methods, "best peer / auto", "auto / best named"], rows)
    for method in methods if axis == "seed" else ():
        times = [point.get("seconds", inf) for point in points if point["method"] == method]
        print(f"\nThe median of {method}: {median(times):.3g} s")


def plot(experiments: list[dict[str, Any]], path: Path) -> None:
    """Draw time and peak memory of each experiment that varies something."""
    from matplotlib.figure import Figure

    varied = [each for each in experiments if len({point["value"] for point in each["points"]}) > 1]
    if not varied:
        return
    rows = (len(varied) + 1) // 2
    figure = Figure(figsize=(15, 3.1 * rows), layout="constrained")
    panels = figure.subplots(rows, 4, squeeze=False).reshape(-1, 2)
    for experiment, pair in zip(varied, panels, strict=False):
        points = [point for point in experiment["points"] if "seconds" in point]
        values = list(dict.fromkeys(point["value"] for point in points))
        for axes, key, unit, label in zip(pair, ("seconds", "bytes"), (1, 1e6), ("seconds", "peak MB"), strict=True):
            for method in dict.fromkeys(point["method"] for point in points):
                x, y = zip(*((p["value"], p[key] / unit) for p in points if p["method"] == method), strict=True)
                style = {"color": "black", "zorder": 3} if method == "auto" else {"alpha": 0.85}
                axes.plot(x, y, "o-" if is_ours(method) else "s--", label=method, markersize=4, **style)
            if not isinstance(values[0], str) and max(values) >= 10 * min(values) > 0:
                axes.set_xscale("log")
            axes.set(yscale="log", xlabel=experiment["axis"], ylabel=label)
            axes.set_xticks(values, labels=map(str, values), minor=False, fontsize=8)
            axes.set_xticks([], minor=True)
            axes.grid(alpha=0.3)
        pair[0].set_title(experiment["name"], loc="left", fontsize=10)
        pair[1].legend(fontsize=7)
    for axes in panels[len(varied) :].ravel():
        axes.set_visible(False)
    figure.savefig(path, dpi=90)
