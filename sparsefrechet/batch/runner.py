"""Running a batch: skip what is done, run the rest, and keep the summary current."""

import os
import re
from collections import Counter
from collections.abc import Iterable
from contextlib import closing, suppress
from dataclasses import replace
from typing import Any

from ..errors import InputError
from . import layout
from .jobfile import Batch
from .layout import Record
from .orders import Backend, Listener, Order, OutOfSpace
from .provenance import InputFiles, settings, versions
from .schema import Job
from .store import Store, open_store

# The summary is rewritten after every job, but no more often than this, or a large batch would do little else.
MAX_SUMMARY_WRITES = 200
_SELF_DESCRIBING = re.compile(r"\.(mtx|mm|mat|np[yz]|[hr]b|[rcip][suhzr]a|tar|tgz)(\.(gz|bz2))?$", re.IGNORECASE)


def run(batch: Batch, backend: Backend, listener: Listener, *, force: bool = False) -> dict[str, Any]:
    """Run what is left of `batch`, or with `force` all of it, and return the summary."""
    with open_store(batch.output) as store:
        tally = _Tally(batch, store, listener)
        files = InputFiles(batch.folder)
        try:
            orders = _orders(batch, files, tally, force)
            tally.publish()
            if orders:
                # It would show results that are about to be replaced.
                (batch.output / layout.REPORT).unlink(missing_ok=True)
            with closing(backend(orders, batch.folder, listener)) as results:
                for order, record in results:
                    if isinstance(record, OutOfSpace):  # the job stays pending, and keeps any earlier result
                        raise OSError(record.errno, os.strerror(record.errno), str(batch.output))
                    if record.status != "failed" and (changed := files.changed(order.job)):
                        record = order.failed(f"{changed[0]!r} changed during the run; run again")
                    tally.add(store.commit(record, order.staged))
        except BaseException:
            with suppress(OSError):
                tally.publish()
            raise
        summary = tally.publish()
        if batch.report:
            from .report import render

            store.publish(layout.REPORT, render(batch.path.name, tally.in_order(), batch.output))
        return summary


def _orders(batch: Batch, files: InputFiles, tally: "_Tally", force: bool) -> list[Order]:
    orders = []
    for position, job in enumerate(_grouped(batch.jobs)):
        staged = tally.store.staging / str(position)
        try:
            provenance = files.provenance(job)
        except (InputError, OSError) as error:
            # Not committed: an input that is away for a while must not cost the job its earlier result.
            tally.add(Order(job, {"job": settings(job)}, staged).failed(error), publish=False)
            continue
        if not force and (record := tally.store.finished(job.name, provenance["fingerprint"])):
            tally.add(record.model_copy(update={"reused": True, "notes": _notes_on_reuse(record)}), publish=False)
        else:
            orders.append(Order(job, provenance, staged))
    users = Counter(order.job.matrix.key for order in orders)
    return [replace(order, shares_matrix=users[order.job.matrix.key] > 1) for order in orders]


def _notes_on_reuse(record: Record) -> list[str]:
    """Releases that did not record how a file was read misread some lists and tables."""
    unsure = [name for name in record.inputs if not record.read_as and not _SELF_DESCRIBING.search(name)]
    note = "an earlier release read {!r}, and may have taken its columns otherwise; run with --force to read it again"
    return [*record.notes, *map(note.format, unsure)]


def _grouped(jobs: Iterable[Job]) -> list[Job]:
    """Bring the jobs on one matrix together, and otherwise keep the order of the file."""
    groups: dict[str, dict[str, list[Job]]] = {}
    for job in jobs:
        groups.setdefault(job.matrix.source, {}).setdefault(job.matrix.key, []).append(job)
    return [job for source in groups.values() for group in source.values() for job in group]


class _Tally:
    def __init__(self, batch: Batch, store: Store, listener: Listener) -> None:
        self.store = store
        self._batch = batch
        self._listener = listener
        self._records: dict[str, Record] = {}

    def add(self, record: Record, publish: bool = True) -> None:
        self._records[record.name] = record
        if publish and len(self._records) % (1 + len(self._batch.jobs) // MAX_SUMMARY_WRITES) == 0:
            self.publish()
        self._listener.finished(record)

    def in_order(self) -> list[Record]:
        return [self._records[job.name] for job in self._batch.jobs if job.name in self._records]

    def publish(self) -> dict[str, Any]:
        summary = {
            "format": layout.SUMMARY_FORMAT,
            "version": layout.VERSION,
            "job_file": self._batch.path.name,
            "versions": versions(),
            "pending": [job.name for job in self._batch.jobs if job.name not in self._records],
            "jobs": [record.model_dump() for record in self.in_order()],
        }
        self.store.publish(layout.SUMMARY, layout.to_json(summary))
        return summary
