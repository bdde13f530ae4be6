"""The commands on job files: init, validate and run."""

import os
import signal
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from importlib.resources import files
from pathlib import Path
from typing import TYPE_CHECKING

import click

from ..errors import InputError
from .terminal import NOT_OK, json_option, quiet_option, say, say_json

if TYPE_CHECKING:
    from ..batch.jobfile import Batch
    from ..batch.orders import Backend

_PATH = click.Path(path_type=Path)


@click.command()
@click.argument("job_file", type=_PATH, default="jobs.yaml")
def init(job_file: Path) -> None:
    """Write a job file to start from (default: jobs.yaml)."""
    try:
        with job_file.open("xb") as file:
            file.write(files(__package__).joinpath("starter.yaml").read_bytes())
    except OSError as error:
        raise InputError(
            f"cannot write '{job_file}': {error.strerror}; name a new file in an existing folder"
        ) from None
    say(f"Wrote {job_file}. Next: sparsefrechet run {job_file}")


@click.command()
@click.argument("job_file", type=_PATH)
@click.option("--inputs", is_flag=True, help="Also read the matrices and vectors, and check indices against them.")
@json_option
@quiet_option
def validate(job_file: Path, inputs: bool, as_json: bool, quiet: bool) -> None:
    """Check a job file without running it."""
    from ..batch import jobfile, wording
    from ..batch.provenance import settings

    batch = jobfile.load(job_file)
    missing = [f"there is no file {name!r}; paths start from the job file's folder" for name in batch.missing_files()]
    if mistakes := missing or (list(_mistakes_in_inputs(batch)) if inputs else []):
        raise InputError("\n".join(f"{job_file}: {mistake}" for mistake in mistakes[: jobfile.MAX_MISTAKES]))
    if as_json:
        say_json({"output": str(batch.output), "jobs": [settings(job) for job in batch.jobs]})
    elif not quiet:
        say(f"{job_file} is valid: {wording.count(len(batch.jobs), 'job')}")


def _mistakes_in_inputs(batch: "Batch") -> Iterator[str]:
    from ..batch.arguments import arguments
    from ..batch.inputs import Matrices

    matrices = Matrices(batch.folder)
    for job in sorted(batch.jobs, key=lambda job: job.matrix.key):
        try:
            for note in arguments(job, matrices.get(job.matrix), batch.folder).notes:
                say(f"note: job {job.name!r}: {note}", err=True)
        except InputError as error:
            yield f"job {job.name!r}: {error}"


@click.command()
@click.argument("job_file", type=_PATH)
@click.option("-o", "--output", type=_PATH, help="Use this folder, not the one that the job file names.")
@click.option("--report", is_flag=True, help="Also write report.html.")
@click.option("--force", is_flag=True, help="Redo the jobs that are done.")
@click.option("--scheduler", metavar="ADDRESS", help="Use the Dask scheduler at this address or in this file.")
@click.option("--spread", type=click.Choice(["jobs", "nodes"]), help="What the cluster shares out (default: jobs).")
@json_option
@quiet_option
def run(
    job_file: Path,
    output: Path | None,
    report: bool,
    force: bool,
    scheduler: str | None,
    spread: str | None,
    as_json: bool,
    quiet: bool,
) -> None:
    """Run the jobs of a file that are not done yet.

    Exit status: 0 all jobs ok, 1 some job not ok, 2 bad job file or usage, 130 interrupted.
    """
    from ..batch import jobfile, layout, runner, wording
    from .display import Display

    batch = jobfile.load(job_file, output)
    batch = replace(batch, report=batch.report or report)
    backend = _backend(scheduler, spread)
    with _terminate_as_interrupt(), Display([job.name for job in batch.jobs], quiet or as_json) as display:
        summary = runner.run(batch, backend, display, force=force)
    if as_json:
        say_json(summary)
    elif not quiet:
        folder = _tidy(batch.output)
        page = f"; report: {folder / layout.REPORT}" if batch.report else ""
        say(f"{wording.totals(display.records)}. Results: {folder}{page}")
    if any(record.status != "ok" for record in display.records):
        raise SystemExit(NOT_OK)


def _backend(scheduler: str | None, spread: str | None) -> "Backend":
    from ..batch.local import run_locally

    if scheduler is None:
        if spread is not None:
            raise click.UsageError("--spread needs --scheduler")
        return run_locally
    from ..batch.cluster import connect, run_on_cluster

    # Say once, and before any work, that the scheduler cannot be reached.
    connect(scheduler).close()
    return partial(run_locally if spread == "nodes" else run_on_cluster, scheduler=scheduler)


@contextmanager
def _terminate_as_interrupt() -> Iterator[None]:
    """Let ``kill`` and a queueing system's time limit end a run as tidily as Ctrl-C does."""
    handler = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, handler)


def _tidy(folder: Path) -> Path:
    """Spell a/../b as b, unless a link makes that another folder."""
    short = Path(os.path.normpath(folder))
    return short if short.resolve() == folder.resolve() else folder
