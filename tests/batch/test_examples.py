"""The job files in configs/ and in the manual run, with every job ok."""

import re
from pathlib import Path

import pytest
from batch_helpers import run

ROOT = Path(__file__).parents[2]


def assert_all_ok(rows):
    assert rows
    assert {name: row["message"] for name, row in rows.items() if row["status"] != "ok"} == {}


@pytest.mark.parametrize("path", sorted(ROOT.glob("configs/*.yaml")), ids=lambda path: path.stem)
def test_example(path, tmp_path):
    rows = run(path, output=tmp_path)
    assert_all_ok(rows)
    if path.stem == "demo":
        assert rows["heat"]["result"]["n"] >= 100_000
        assert rows["heat"]["result"]["order"] == 3


def test_job_files_of_the_manual(tmp_path):
    blocks = re.findall(r"```yaml\n(.*?)```", (ROOT / "docs/jobs.md").read_text(encoding="utf-8"), re.DOTALL)
    assert blocks
    for block in blocks:
        (tmp_path / "jobs.yaml").write_text(block, encoding="utf-8")
        assert_all_ok(run(tmp_path / "jobs.yaml"))
