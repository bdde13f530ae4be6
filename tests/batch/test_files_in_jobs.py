import errno

import numpy as np
import pandas as pd
import pytest
from batch_helpers import assert_close, block_derivative, read_csv, read_summary, run, unit, write_jobs
from scipy.linalg import expm

from sparsefrechet import frechet, load
from sparsefrechet.batch import outputs

PATH = np.eye(4, k=1) + np.eye(4, k=-1)
DEFAULTS = "defaults: {matrix: {file: path.csv, directed: false}, function: exp, index_base: labels}\n"


@pytest.fixture
def job(tmp_path):
    """Return a function that runs one job on a path of four nodes, with a file, and returns its row."""
    (tmp_path / "path.csv").write_text("source,target\nann,=bob\n=bob,cy\ncy,dee\n")

    def run_one(keys, content=""):
        (tmp_path / "x.csv").write_text(content)
        return run(write_jobs(tmp_path, f"jobs: [{{name: a, {keys}}}]", DEFAULTS))["a"]

    return run_one


def values(tmp_path, table="values"):
    return np.array([float(row["value"]) for row in read_csv(tmp_path / f"results/a.{table}.csv")])


@pytest.mark.parametrize(
    "content",
    [
        "node,value\ndee,4\ncy,3\nann,1\n=bob,2\n",
        "value,node\n4,dee\n3,cy\n1,ann\n2,=bob\n",
        ",node,x\n0,dee,4\n1,cy,3\n2,ann,1\n3,=bob,2\n",
        "node,origin,value\ndee,x,4\ncy,x,3\nann,,1\n=bob,y,2\nTotal,,10\n",
        "Id,Label,x\ndee,D,4\ncy,C,3\nann,A,1\n=bob,B,2\n",
        "row,row_label,value\n0,dee,4\n1,cy,3\n2,ann,1\n3,'=bob,2\n",
        "row,value\n0,1\n1,2\n2,3\n3,4\n",
        "dee,4\ncy,3\nann,1\n=bob,2\n",
        ",0\ndee,4.0\ncy,3.0\nann,1.0\n=bob,2.0\n",
        "dee,cy,ann,=bob\n4,3,1,2\n",
        "0\n1\n2\n3\n4\n",
        ",0\n0,1\n1,2\n2,3\n3,4\n",
        "1\n2\n3\n4\n",
    ],
)
def test_a_vector_is_matched_by_label_and_else_taken_in_order(job, tmp_path, content):
    row = job("task: action, b: {file: x.csv}", content)
    assert (row["status"], row["notes"], list(row["read_as"])) == ("ok", [], ["path.csv", "x.csv"])
    assert_close(values(tmp_path), expm(PATH) @ [1, 2, 3, 4])


def test_a_vector_that_lacks_nodes_gets_a_note_and_one_with_others_fails(job, tmp_path):
    keys = "task: action, b: {file: x.csv}"
    assert "names 1 of the 4 nodes" in job(keys, "node,value\ndee,1\n")["notes"][0]
    assert_close(values(tmp_path), expm(PATH)[3])
    assert "no node has the label 'eve'" in job(keys, "node,value\ndee,1\neve,2\n")["message"]


def test_a_doubt_of_the_reader_is_in_the_summary(job):
    row = job("matrix: x.csv, index_base: 1, directions: [[1, 1]]", "1,1,2\n1,3,1\n3,1,1\n3,3,5\n")
    assert "set format to 'triplets'" in row["notes"][0] and row["result"]["n"] == 2
    row = job("matrix: {file: x.csv, format: triplets}, index_base: 1, directions: [[1, 1]]", "1,1,2\n1,3,1\n")
    assert row["notes"] == [] and row["result"]["n"] == 3


def test_pairs_come_from_a_file_in_its_order_and_a_change_redoes_the_job(job, tmp_path):
    keys = "task: trace_gradient, pairs: {file: x.csv}"
    row = job(keys, "from,to\ndee,ann\n=bob,cy\n")
    assert "x.csv" in row["inputs"] and row["result"]["error_estimate"] < 1e-8
    assert_close(values(tmp_path), expm(PATH)[[0, 2], [3, 1]])
    assert job(keys, "from,to\ndee,ann\n=bob,cy\n")["reused"]
    assert "line 3: no node has the label 'eve'" in job(keys, "from,to\ndee,ann\neve,cy\n")["message"]


def test_the_table_of_one_job_gives_the_entries_of_another(job, tmp_path):
    job("directions: [[ann, cy]], top: 5")
    table, top = (tmp_path / "results/a.top.csv").read_text(), values(tmp_path, "top")
    assert "'=bob" in table
    assert job("directions: [[ann, cy]], entries: {file: x.csv}", table)["status"] == "ok"
    assert_close(values(tmp_path, "entries"), top)


@pytest.mark.parametrize("among", ["edges", "non_edges", "all"])
def test_top_lists_each_link_once_with_its_whole_sensitivity(job, tmp_path, among):
    u, v = np.array([1.0, 2, 3, 5]), np.array([4.0, 0, 1, 2])
    job(f"task: gradient, u: {u.tolist()}, v: {v.tolist()}, top: {{count: 3, among: {among}, symmetric: true}}")
    links = [(i, j) for j in range(4) for i in range(j) if among == "all" or (among == "edges") == PATH[i, j]]
    whole = {(i, j): u @ block_derivative(PATH, [unit(4, i, j) + unit(4, j, i)]) @ v for i, j in links}
    first = sorted(whole, key=whole.get, reverse=True)[:3]
    assert [(int(row["row"]), int(row["column"])) for row in read_csv(tmp_path / "results/a.top.csv")] == first
    assert_close(values(tmp_path, "top"), [whole[link] for link in first])


def test_an_edited_table_is_kept_before_it_is_replaced(job, tmp_path):
    job("task: action, b: ones")
    (tmp_path / "results/a.values.csv").write_text("my own remarks")
    assert "is kept as superseded/a.values.csv" in job("task: action, b: ones")["notes"][0]
    assert (tmp_path / "results/superseded/a.values.csv").read_text() == "my own remarks"
    assert_close(values(tmp_path), expm(PATH).sum(axis=1))
    assert job("task: action, b: ones")["reused"]


def test_a_full_disk_stops_the_run_and_keeps_earlier_results(tmp_path, monkeypatch):
    run(write_jobs(tmp_path, "jobs: [{name: a}]"))
    earlier, calls = (tmp_path / "results/a.npz").read_bytes(), []

    def write(*_):
        calls.append(1)
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(outputs, "write", write)
    with pytest.raises(OSError, match="No space left"):
        run(write_jobs(tmp_path, "jobs: [{name: a, rtol: 1e-4}, {name: b}]"))
    assert len(calls) == 1 and read_summary(tmp_path / "results")["pending"] == ["a", "b"]
    assert (tmp_path / "results/a.npz").read_bytes() == earlier


def test_the_values_of_one_job_are_the_vector_of_another(job, tmp_path):
    job("task: action, function: {name: exp, t: 1j}, b: {unit: ann}")
    table = (tmp_path / "results/a.values.csv").read_text()
    assert job("task: action, function: {name: exp, t: -1j}, b: {file: x.csv}", table)["notes"] == []
    assert_close(np.load(tmp_path / "results/a.npz")["values"], np.eye(4)[0], 1e-7)


def test_a_direction_may_have_other_nodes_on_its_columns(job, tmp_path):
    job("task: action, b: ones, directions: [{matrix: x.csv}]", ",cy,dee\nann,1,0\n=bob,0,2\n")
    assert_close(values(tmp_path), block_derivative(PATH, [unit(4, 0, 2) + 2 * unit(4, 1, 3)]).sum(axis=1))


def test_pairs_from_an_array(job, tmp_path):
    np.save(tmp_path / "p.npy", [[3, 0], [1, 2]])
    job("task: trace_gradient, index_base: 0, pairs: {file: p.npy}")
    assert_close(values(tmp_path), expm(PATH)[[0, 2], [3, 1]])


def test_results_keep_their_labels_and_are_matched_by_them(job, tmp_path):
    names, order = ["ann", "=bob", "cy", "dee"], [2, 0, 3, 1]
    frechet("exp", pd.DataFrame(PATH, names, names).iloc[order], [("ann", "cy")]).save(tmp_path / "E.npz")
    job("directions: [{result: E.npz}]")
    L = load(tmp_path / "results/a.npz")
    assert L.labels == tuple(names)
    assert_close(L.toarray(), block_derivative(PATH, [block_derivative(PATH, [unit(4, 0, 2)])]))
