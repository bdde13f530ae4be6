"""Each kind of job gives the numbers of a dense method."""

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse as sp
from batch_helpers import assert_close, block_derivative, read_csv, run, unit, write_jobs

import sparsefrechet as sf
from sparsefrechet.batch import inputs

N = 8
A = sf.gallery.lesp(N).toarray()
SPD = sf.gallery.tridiag(N).toarray() + np.eye(N)


@pytest.fixture
def job(tmp_path):
    """Run one job, and return its row; its files are in `tmp_path / "results"`."""

    def run_one(keys, status="ok"):
        row = run(write_jobs(tmp_path, f"jobs: [{{name: a, {keys}}}]"))["a"]
        assert row["status"] == status, row["message"]
        return row

    return run_one


@pytest.fixture
def out(tmp_path):
    return tmp_path / "results"


def values(out):
    with np.load(out / "a.npz") as saved:
        return saved["values"]


def test_every_kind_of_direction(job, tmp_path, out):
    rng = np.random.default_rng(0)
    E, U, V = rng.standard_normal((N, N)), rng.standard_normal((N, 2)), rng.standard_normal((N, 2))
    for name, array in (("E", sp.coo_array(E)), ("U", U), ("V", V)):
        scipy.io.mmwrite(tmp_path / f"{name}.mtx", array)
    sf.LowRankMatrix(V, np.eye(2), U).save(tmp_path / "L.npz")
    job("directions: [[0, 1], {edge: [1, 2]}, {matrix: {file: E.mtx, scale: 2}}]")
    exact = block_derivative(A, [unit(N, 0, 1), unit(N, 1, 2) + unit(N, 2, 1), 2 * E])
    assert_close(sf.load(out / "a.npz").toarray(), exact)
    job("directions: [{u: {file: U.mtx}, v: {file: V.mtx}}, {result: L.npz}, {u: ones, v: [1j, 0, 0, 0, 0, 0, 0, 2]}]")
    exact = block_derivative(A, [U @ V.T, V @ U.T, np.outer(np.ones(N), [-1j, 0, 0, 0, 0, 0, 0, 2])])
    assert_close(sf.load(out / "a.npz").toarray(), exact)


@pytest.mark.parametrize(
    ("function", "dense"),
    [
        ("{name: exp, t: -2j}", lambda X: scipy.linalg.expm(-2j * X)),
        ("{name: power, p: -2}", lambda X: np.linalg.inv(X @ X)),
        ("{name: cos, t: 0.5}", lambda X: scipy.linalg.cosm(X / 2)),
        ("sin", scipy.linalg.sinm),
        ("cosh", scipy.linalg.coshm),
        ("sinh", scipy.linalg.sinhm),
        ("{name: stieltjes, c: 2, q: -0.5}", lambda X: 2 * np.pi * np.linalg.inv(scipy.linalg.sqrtm(X))),
    ],
)
def test_functions_with_parameters(job, out, function, dense):
    job(f"function: {function}, matrix: {{gallery: tridiag, n: {N}, shift: 1}}")
    assert_close(sf.load(out / "a.npz").toarray(), block_derivative(SPD, [unit(N, 0, 1)], dense))


def test_entries_and_top_entries_count_from_the_index_base(job, out):
    job("index_base: 1, directions: [[1, 2]], entries: [[8, 1], [1, 2]], top: 3")
    exact = block_derivative(A, [unit(N, 0, 1)])
    entries, top = read_csv(out / "a.entries.csv"), read_csv(out / "a.top.csv")
    assert [(row["row"], row["column"]) for row in entries] == [("8", "1"), ("1", "2")]
    assert_close([float(row["value"]) for row in entries], exact[[7, 0], [0, 1]])
    largest = np.argsort(-abs(exact), axis=None)[:3]
    assert [(int(row["row"]) - 1) * N + int(row["column"]) - 1 for row in top] == list(largest)


@pytest.mark.parametrize(("among", "distances"), [("edges", {1}), ("non_edges", set(range(2, N)))])
def test_top_entries_keep_to_a_pattern(job, out, among, distances):
    job(f"top: {{count: 100, among: {among}}}")
    assert {abs(int(row["row"]) - int(row["column"])) for row in read_csv(out / "a.top.csv")} == distances


def test_action(job, out):
    job("task: action, b: {unit: 2}, function: {name: exp, t: 1j}")
    exact = scipy.linalg.expm_frechet(1j * A, 1j * unit(N, 0, 1))[1][:, 2]
    assert_close(values(out), exact)
    assert_close([float(row["real"]) + 1j * float(row["imag"]) for row in read_csv(out / "a.values.csv")], exact)
    job("task: action, b: ones, directions: []")
    assert_close(values(out), scipy.linalg.expm(A).sum(axis=1))


def test_gradient(job, out):
    job("task: gradient, u: {unit: 1}, v: ones")
    exact = scipy.linalg.expm_frechet(A.T, np.outer(np.eye(N)[1], np.ones(N)))[1]
    assert_close(sf.load(out / "a.npz").toarray(), exact)


def test_trace_gradient_by_all_edges(job, out):
    job("task: trace_gradient, pairs: edges, symmetric: true")
    rows, F = read_csv(out / "a.values.csv"), scipy.linalg.expm(A)
    assert [(int(row["row"]), int(row["column"])) for row in rows] == [(i, i + 1) for i in range(N - 1)]
    assert_close([float(row["value"]) for row in rows], np.diag(F + F.T, 1))


def test_trace_hessian(job, out):
    job("task: trace_hessian, pairs: [[0, 1], [1, 0]]")
    units = [unit(N, 0, 1), unit(N, 1, 0)]
    exact = np.array([[np.trace(block_derivative(A, [E, F])) for F in units] for E in units])
    assert_close(values(out), exact)
    assert_close([float(row["value_1"]) for row in read_csv(out / "a.values.csv")], exact[:, 1])


def test_cond(job, out):
    row = job(f"task: cond, level: 2, function: invsqrt, matrix: {{gallery: tridiag, n: {N}, shift: 1}}")
    assert row["result"]["kind"] == "exact"
    assert row["result"]["value"] == values(out) == pytest.approx(0.75 * np.linalg.eigvalsh(SPD)[0] ** -2.5, rel=1e-8)


def test_cond_by_iteration(job):
    row = job("task: cond, level: 2, method: iteration, function: invsqrt, matrix: {gallery: tridiag, n: 10}")
    assert row["result"]["kind"] == "upper_bound"
    assert row["result"]["value"] > 0.75 * (2 - 2 * np.cos(np.pi / 11)) ** -2.5


def test_kronecker_form(job, out):
    job("task: kronecker_form, matrix: {gallery: lesp, n: 3}")
    small = sf.gallery.lesp(3).toarray()
    columns = [scipy.linalg.expm_frechet(small, unit(3, i, j))[1].ravel("F") for j in range(3) for i in range(3)]
    assert_close(values(out), np.column_stack(columns))


def test_labels_are_used_and_stay_text(job, tmp_path, out):
    (tmp_path / "net.edges").write_text("=1+1 007\n007 =1+1\n007 7\n7 007\n")
    (tmp_path / "change.edges").write_text("# Directed graph\n7 007\n")
    matrix = "matrix: {file: net.edges, format: edges}, index_base: labels, "
    job(matrix + "directions: [{matrix: change.edges}], entries: [['=1+1', 7]]")
    (row,) = read_csv(out / "a.entries.csv")
    assert (row["row_label"], row["column_label"]) == ("'=1+1", "7")
    exact = scipy.linalg.expm_frechet(sf.gallery.path_graph(3).toarray(), unit(3, 2, 1))[1]
    assert float(row["value"]) == pytest.approx(exact[0, 2], rel=1e-7)


def test_row_numbers_on_a_labelled_matrix_get_a_note(job, tmp_path):
    (tmp_path / "net.edges").write_text("# Directed graph\n1 2\n2 5\n5 1\n")
    assert "set index_base" in job("matrix: net.edges")["notes"][-1]
    assert not any("index_base" in note for note in job("matrix: net.edges, index_base: 0")["notes"])


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("directions: [[0, 8]]", "directions[0]: the index 8 is outside 0 to 7"),
        ("entries: [[0, 0], [9, 0]]", "entries[1]: the index 9"),
        ("task: action, b: [1, 2]", "b: it has 2 rows and the matrix has 8"),
        ("index_base: labels", "no node labels"),
        ("matrix: absent.mtx", "absent.mtx' is not an existing"),
    ],
)
def test_inputs_that_do_not_fit_the_matrix(job, keys, message):
    assert message in job(keys, "failed")["message"]


def test_a_missed_tolerance_is_inaccurate_and_keeps_its_answer(job, out):
    row = job("rtol: 1e-30", "inaccurate")
    assert row["message"]
    assert sf.load(out / "a.npz").info.converged is False


def test_jobs_on_one_matrix_share_its_loading_and_factorisations_but_not_options(tmp_path, monkeypatch):
    scipy.io.mmwrite(tmp_path / "A.mtx", sp.coo_array(SPD))
    reads, read = [], inputs.read_file
    monkeypatch.setattr(inputs, "read_file", lambda path, options: reads.append(path) or read(path, options))
    text = """jobs:
  - {name: fixed, matrix: A.mtx, solver: superlu, nodes: 16}
  - {name: between}
  - {name: again, matrix: A.mtx, solver: superlu, nodes: 16, directions: [[1, 0]]}
  - {name: free, matrix: A.mtx}
  - {name: scaled, matrix: {file: A.mtx, scale: 2}}
"""
    rows = run(write_jobs(tmp_path, text))
    assert len(reads) == 1
    assert rows["fixed"]["result"]["factorizations"] > rows["again"]["result"]["factorizations"] == 0
    assert (rows["fixed"]["result"]["converged"], rows["free"]["result"]["converged"]) == (None, True)
    assert_close(sf.load(tmp_path / "results/scaled.npz").toarray(), block_derivative(2 * SPD, [unit(N, 0, 1)]))


@pytest.mark.parametrize(
    ("written", "times"), [("[0.5, 0, 0.1]", [0.5, 0, 0.1]), ("{stop: 1, count: 3}", [0, 0.5, 1]), ("[2]", [2])]
)
def test_an_action_at_several_times(job, out, written, times):
    job(f"task: action, b: ones, times: {written}")
    exact = np.array([block_derivative(t * A, [t * unit(N, 0, 1)]) @ np.ones(N) for t in times])
    assert_close(values(out), exact)
    with np.load(out / "a.npz") as saved:
        assert saved["times"].tolist() == times
    table = np.loadtxt(out / "a.values.csv", delimiter=",", skiprows=1)
    assert (out / "a.values.csv").read_text().splitlines()[0] == "time,row,value"
    assert np.array_equal(
        table, np.column_stack([np.repeat(times, N), np.tile(range(N), len(times)), values(out).ravel()])
    )


@pytest.mark.parametrize(
    "keys",
    [
        "function: log, times: [1]",
        "times: []",
        "times: 3",
        "times: [1j]",
        "times: {stop: 1}",
        "times: {stop: 1, count: 1}",
    ],
)
def test_mistakes_in_times_are_named(job, keys):
    with pytest.raises(sf.InputError, match="times"):
        job(f"task: action, b: ones, {keys}")


@pytest.mark.parametrize(
    ("written", "scalar"),
    [
        ("{name: phi, k: 1, t: -2}", lambda z: np.expm1(-2 * z) / (-2 * z)),
        ("{name: fermi, mu: 2, kT: 0.1}", lambda z: 1 / (1 + np.exp((z - 2) / 0.1))),
        ("{name: sin, t: 3}", lambda z: np.sin(3 * z)),
        ("sign", np.sign),
    ],
)
def test_waves_and_steps_by_name(job, out, written, scalar):
    job(
        f"task: action, b: ones, directions: [], function: {written}, matrix: {{gallery: tridiag, n: {N}, shift: -1.2}}"
    )
    eigenvalues, Q = np.linalg.eigh(SPD - 2.2 * np.eye(N))
    assert_close(values(out), Q @ (scalar(eigenvalues) * Q.sum(axis=0)))
