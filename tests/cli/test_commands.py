import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.linalg
from batch_helpers import block_derivative, in_this_process, run, unit, write_jobs
from click.testing import CliRunner

import sparsefrechet as sf
from sparsefrechet.batch import local
from sparsefrechet.cli import main
from sparsefrechet.cli.display import time_left


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(local, "run_locally", in_this_process)


def command(*arguments, status=0):
    result = CliRunner().invoke(main, arguments, catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def as_json(*arguments, status=0):
    return json.loads(command(*arguments, "--json", status=status).stdout, parse_constant=pytest.fail)


def test_version_and_help_import_nothing_heavy():
    assert command("--version").stdout == f"sparsefrechet {sf.__version__}\n"
    code = "import sys, sparsefrechet.cli; print(*{'numpy', 'pydantic', 'rich'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stdout.strip() == b""


def test_the_starter_file_runs_and_prints_plain_text():
    command("init")
    assert "3 jobs" in command("validate", "jobs.yaml", "--inputs").stdout
    result = command("run", "jobs.yaml")
    for words in ("heat: ok", "900 rows", "order", "solver", "rank", "error estimate", "dense: 6.48 MB", "3 ok"):
        assert words in result.stdout
    assert "\x1b" not in result.output
    assert result.stderr == ""
    assert command("run", "jobs.yaml").stdout.count("done earlier") == 3


def test_init_overwrites_nothing():
    Path("jobs.yaml").write_text("mine")
    assert "File exists" in command("init", status=2).stderr
    assert Path("jobs.yaml").read_text() == "mine"


def test_quiet_json_and_exit_status():
    write_jobs(".", "jobs: [{name: a}]")
    assert command("run", "jobs.yaml", "--quiet").output == ""
    write_jobs(".", "jobs: [{name: a}, {name: b, matrix: absent.mtx}]")
    result = command("run", "jobs.yaml", "-q", status=1)
    assert (result.stdout, result.stderr[:11]) == ("", "b: failed: ")
    assert as_json("run", "jobs.yaml", "-o", "other", status=1) == json.loads(Path("other/summary.json").read_text())


def test_a_bad_job_file_starts_no_work():
    write_jobs(".", "jobs:\n  - name: a\n  - {name: b, rtoll: 1}")
    assert "line 4" in as_json("run", "jobs.yaml", status=2)["error"]
    assert not Path("results").exists()


def test_validate_looks_at_the_inputs():
    write_jobs(".", "jobs: [{name: a, matrix: absent.mtx}]")
    assert "no file 'absent.mtx'" in command("validate", "jobs.yaml", status=2).stderr
    write_jobs(".", "jobs: [{name: a, directions: [[0, 8]]}]")
    assert as_json("validate", "jobs.yaml")["jobs"][0]["name"] == "a"
    assert "outside 0 to 7" in command("validate", "jobs.yaml", "--inputs", status=2).stderr


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run", "absent.yaml"], "sparsefrechet init"),
        (["run", "."], "directory"),
        (["run", "jobs.yaml", "-o", "jobs.yaml"], "cannot write in"),
        (["run", "jobs.yaml", "--spread", "nodes"], "needs --scheduler"),
        (["show", "absent.mtx"], "absent.mtx"),
        (["show", "."], "not the summary of a run"),
        (["show", "{gallery: lesp"], "not valid YAML"),
        (["show", "{gallery: lesp, n: 4}", "--top", "1"], "--top and --plot need"),
        (["cond", "{gallery: lesp, n: 4}", "-f", "sqr"], "did you mean 'sqrt'"),
    ],
)
def test_a_mistake_gives_a_message_and_status_2(arguments, message):
    write_jobs(".", "jobs: [{name: a}]")
    assert message in command(*arguments, status=2).stderr


def test_show_results():
    run(write_jobs(".", "jobs: [{name: a}, {name: b, task: action, b: ones}]"))
    exact = block_derivative(sf.gallery.lesp(8).toarray(), [unit(8, 0, 1)])
    shown = as_json("show", "results/a.npz", "--top", "1")
    assert shown["norm"] == pytest.approx(np.linalg.norm(exact), rel=1e-8)
    assert shown["top"] == [{"row": 0, "column": 1, "value": pytest.approx(exact[0, 1], rel=1e-7)}]
    assert as_json("show", "results/b.npz")["norm"] == pytest.approx(np.linalg.norm(exact.sum(axis=1)), rel=1e-8)
    assert "tolerance       met" in command("show", "results/a.npz").stdout
    assert command("show", "results").stdout.endswith("2 ok\n")


def test_show_draws_a_result():
    pytest.importorskip("matplotlib")
    sf.LowRankMatrix(np.ones((5, 1)), [[1.0]], np.ones((5, 1))).save("L.npz")
    assert ".png, .pdf or .svg" in command("show", "L.npz", "--plot", "L.npz", status=2).stderr
    command("show", "L.npz", "--plot", "L.pdf")
    assert Path("L.pdf").read_bytes().startswith(b"%PDF")


def test_show_a_matrix():
    scipy.io.mmwrite("A.mtx", np.array([[1, 0, 2j], [0, 0, 0], [-2j, 0, 3]]))
    shown = as_json("show", "A.mtx")
    keys = ("shape", "nnz", "symmetric", "hermitian", "bandwidth", "one_norm")
    assert [shown[key] for key in keys] == [[3, 3], 4, False, True, 2, 5]


def test_text_from_a_file_cannot_steer_the_terminal():
    write_jobs(".", 'jobs: [{name: a, "\\e[2J": 1}]')
    assert "jobs.yaml, line 2: \\x1b[2J: unknown key" in command("validate", "jobs.yaml", status=2).stderr


def test_cond():
    found = as_json("cond", "{gallery: lesp, n: 6}", "--relative")
    assert found["value"] == pytest.approx(scipy.linalg.expm_cond(sf.gallery.lesp(6).toarray()), rel=1e-6)
    assert command("cond", "{gallery: tridiag, n: 2}", "-f", "inv", "--level", "2").stdout == "2 (exact)\n"


def test_doctor_says_how_to_get_what_is_missing(monkeypatch):
    monkeypatch.setitem(sys.modules, "h5py", None)
    found = as_json("doctor")
    assert found["solvers"]["superlu"]["available"]
    assert found["versions"]["scipy"] == scipy.__version__
    assert "missing; for MATLAB 7.3 files: pip install h5py" in command("doctor").stdout


def test_time_left():
    assert [time_left(3700, done, 3) for done in (0, 1, 3)] == ["", "about 2:03:20 left", "about 0:00:00 left"]


def test_show_and_cond_take_the_options_of_the_reader():
    Path("net.csv").write_text("from;to;km;toll\nann;bob;2;3\n")
    assert "set weight" in command("show", "net.csv", "--undirected", status=2).stderr
    shown = command("show", "net.csv", "--undirected", "--weight", "toll", "--delimiter", ";").stdout
    assert "weights from 'toll'" in shown and "ann, bob" in shown
    assert as_json("show", "net.csv", "--directed", "--no-weight")["one_norm"] == 1
    result = command("cond", "net.csv", "--undirected", "--weight", "km")
    assert float(result.stdout.split()[0]) == pytest.approx(np.exp(2)) and "ann, bob" in result.stderr
    assert as_json("cond", "net.csv", "--undirected", "--weight", "km")["first_labels"] == ["ann", "bob"]
    Path("t.txt").write_text("1 1 5\n")
    assert as_json("show", "t.txt", "--index-base", "0")["shape"] == [2, 2]


def test_many_jobs_print_as_a_table_and_results_keep_their_labels():
    Path("net.csv").write_text("# Undirected\nfrom,to\nann,bob\n")
    write_jobs(".", "jobs: [{name: a, matrix: net.csv, index_base: 0, sweep: {matrix.scale: [1, 2, 3, 4, 5, 6]}}]")
    for arguments in (("run", "jobs.yaml"), ("show", "results")):
        lines = [line.split() for line in command(*arguments).stdout.splitlines() if not line.startswith(" ")]
        assert lines[0] == ["job", "status", "time", "error", "result"]
        assert [line[:2] for line in lines[1:-1]] == [[f"a_scale={k}", "ok"] for k in range(1, 7)]
    assert "ann -> bob" in command("show", "results/a_scale=1.npz", "--top", "1").stdout


def test_the_output_folder_is_printed_without_a_detour():
    Path("configs").mkdir()
    Path("configs/a.yaml").write_text(
        "output: ../out\njobs: [{name: a, matrix: {gallery: lesp, n: 3}, task: cond, function: exp}]"
    )
    assert "Results: out" in command("run", "configs/a.yaml").stdout
