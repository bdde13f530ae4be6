import pytest
from batch_helpers import write_jobs

from sparsefrechet import InputError
from sparsefrechet.batch import document, jobfile


def jobs(folder, text, **options):
    return jobfile.load(write_jobs(folder, text, **options)).jobs


def test_the_first_keys(tmp_path):
    text = """
output: out
defaults: {rtol: 1e-8}
jobs:
  - name: heat
    matrix: {file: grid.mtx, scale: -10}
    function: {name: power, p: 0.3}
    directions: [[3, 7], {edge: [7, 12]}]
"""
    batch = jobfile.load(write_jobs(tmp_path, text, defaults=""))
    (job,) = batch.jobs
    assert batch.output == tmp_path / "out"
    assert batch.missing_files() == ["grid.mtx"]
    assert (job.options, job.matrix.scale, job.function.parameters) == ({"rtol": 1e-8}, -10, {"p": 0.3})
    assert (job.directions[0].entry, job.directions[1].edge) == ((3, 7), (7, 12))


@pytest.mark.parametrize(
    ("text", "value"),
    [("1e-8", 1e-8), ("1D3", 1000), ("010", 10), ("−2", -2), ("1 + 2i", 1 + 2j), ("-.5j", -0.5j), ("'3'", 3)],
)
def test_numbers(tmp_path, text, value):
    (job,) = jobs(tmp_path, f"jobs: [{{name: a, matrix: {{gallery: lesp, n: 1e3, scale: {text}}}}}]")
    assert job.matrix.scale == value
    assert job.matrix.parameters == {"n": 1000}


def test_names_and_labels_stay_as_written(tmp_path):
    found = jobs(tmp_path, "jobs: [{name: 1.10}, {name: no\u200cne, index_base: labels, directions: [[007, 7]]}]")
    assert [job.name for job in found] == ["1.10", "no\u200cne"]
    assert found[1].directions[0].entry == ("007", 7)


def test_defaults_reach_only_the_tasks_that_take_them(tmp_path):
    first, second = jobs(tmp_path, "jobs: [{name: a}, {name: b, task: cond}]")
    assert (len(first.directions), second.directions) == (1, [])


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("directons: [[0, 1]]", "directons: unknown key 'directons'; did you mean 'directions'"),
        ("function: sqr", "function.*did you mean 'sqrt'"),
        ("function: power", "function: the key 'p' is missing"),
        ("function: {name: exp, p: 2}", "function.p: unknown key"),
        ("function: {name: power, p: half}", "function.p: 'half' does not fit"),
        ("function: {name: stieltjes, q: 1e300, support: [1, 1e300]}", "function: "),
        ("solver: SuperLU", "did you mean 'superlu'"),
        ("rule: parabolic", "did you mean 'parabola'"),
        ("task: [cond]", "unknown task a list"),
        ("rtol: 0,001", "rtol: '0,001' is not a number"),
        ("rtol: true", "is not a number"),
        ("rtol: nan", "is not a number"),
        ("rtol: -1", "greater than or equal to 0"),
        ("nodes: 2.5", "not a whole number"),
        ("spectrum: [2, 1]", "spectrum: .*lo <= hi"),
        ("rtol: 1e8", "rtol: .*below 1"),
        ("matrix: {gallery: lesb, n: 4}", "matrix.gallery: .*did you mean 'lesp'"),
        ("matrix: {gallery: lesp, n: 4, scal: 2}", "did you mean 'scale'"),
        ("matrix: {gallery: lesp, n: 4, scale: 0,5}", "decimal point"),
        ("matrix: {gallery: lesp, n:4}", "space after the colon"),
        ("matrix: {gallery: lesp, file: A.mtx}", "exactly one of file, gallery"),
        ("matrix: {file: A.mtx, delimeter: ','}", "did you mean 'delimiter'"),
        ("matrix: {file: A.mtx, format: xls}", "matrix: format must be one of"),
        ("function: {name: stieltjes, q: -0.5, support: [2, 1]}", "function: support must be"),
        ('matrix: "C:\\temp\\A.mtx"', "not valid YAML.*single quotes"),
        ('matrix: "C:\\temp\\b.mtx"', "single quotes"),
        ("directions: []", "directions: missing or empty"),
        ("directions: [3, 7]", r"directions\[0\]: '3' does not fit"),
        ("directions: [[1, 2, 3]]", r"directions\[0\]: expected a list of two"),
        ("directions: [[-1, 2]]", "below 0"),
        ("directions: [[hub, 2]]", "index_base: labels"),
        ("directions: [{u: ones}]", "u and v go together"),
        ("entries: [[0, 1], [2]]", r"entries\[1\]: expected a list of two"),
        ("b: ones", "b: the task frechet does not take it; remove it, or set task to action"),
        ("sweep: {rtol: 1e-3}", "sweep.rtol: expected a list"),
        ("sweep: {rtoll: [1e-3]}", "did you mean 'rtol'"),
        ("sweep: {matrix.n: [4, four]}", "matrix.n: 'four' does not fit"),
        ("sweep: {directions.3: [[0, 1]]}", "no place '3'"),
        ("sweep: {name: [a, b]}", "cannot be swept"),
    ],
)
def test_a_mistake_is_reported_with_its_line(tmp_path, line, message):
    with pytest.raises(InputError, match=f"jobs.yaml, line 5: .*{message}"):
        jobs(tmp_path, f"jobs:\n  - name: a\n  - name: b\n    {line}\n")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "the file is empty"),
        ("job: []", "did you mean 'jobs'"),
        ("jobs: []", "expected a list of jobs"),
        ("jobs:\n  - heat", "line 2: 'heat' is not a job"),
        ("jobs:\n  - name: a", "line 2: matrix: missing"),
        ("version: 2\njobs: [{}]", "line 1: version: .*upgrade"),
        ("jobs: [{}]\ndefaults: {solver: lu2}", "line 2: defaults.solver: unknown solver"),
    ],
)
def test_mistakes_in_the_frame(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        jobs(tmp_path, text, defaults="")


def test_mistakes_in_several_jobs_are_reported_together(tmp_path):
    with pytest.raises(InputError, match="line 3: rtol.*\n.*line 4: atol"):
        jobs(tmp_path, "jobs:\n  - {name: a, rtol: x}\n  - {name: b, atol: y}")


@pytest.mark.parametrize("key", ["entries", "directions", "b"])
def test_a_list_is_checked_up_to_its_first_mistake_only(tmp_path, key):
    with pytest.raises(InputError, match=rf"^[^\n]*{key}\[0\][^\n]*$"):
        jobs(tmp_path, f"jobs: [{{name: a, {key}: [x, y, z]}}]")


@pytest.mark.parametrize(
    "name", ["../a", "/tmp/a", r"a\b", "C:a", "..", ".sparsefrechet", "NUL", "a\u202e", "", "é" * 101]
)
def test_a_name_must_be_a_plain_file_name(tmp_path, name):
    with pytest.raises(InputError, match="line 2: name: "):
        jobs(tmp_path, f"jobs: [{{name: '{name}'}}]")


def test_names_that_share_a_file_on_some_system_are_refused(tmp_path):
    with pytest.raises(InputError, match="line 4: .*also the name of a job on line 3"):
        jobs(tmp_path, "jobs:\n  - name: Heat\n  - name: heat")


def test_a_job_cannot_overwrite_an_input(tmp_path):
    with pytest.raises(InputError, match="'A.npz' is also an output"):
        jobs(tmp_path, "output: .\njobs: [{name: A, matrix: A.npz}]")


def test_a_sweep_is_a_product_named_by_its_values(tmp_path):
    found = jobs(tmp_path, "jobs: [{name: a, sweep: {function.t: [1, -2.5], directions.0: [[1, 2], [3, 4]]}}]")
    assert [(job.name, job.function.parameters["t"], job.directions[0].entry) for job in found] == [
        ("a_t=1_directions.0#1", 1, (1, 2)),
        ("a_t=1_directions.0#2", 1, (3, 4)),
        ("a_t=-2.5_directions.0#1", -2.5, (1, 2)),
        ("a_t=-2.5_directions.0#2", -2.5, (3, 4)),
    ]


def test_a_sweep_leaves_the_defaults_of_other_jobs_alone(tmp_path):
    found = jobs(tmp_path, "jobs: [{name: a, sweep: {matrix.n: [3]}}, {name: b}]")
    assert [job.matrix.parameters["n"] for job in found] == [3, 8]


def test_limits(tmp_path):
    values = list(range(1, 101))
    with pytest.raises(InputError, match="more than 10,000 jobs"):
        jobs(tmp_path, f"jobs: [{{name: a, sweep: {{rtol: {values}, atol: {values}, nodes: {values}}}}}]")
    with pytest.raises(InputError, match="2,000,000 values"):
        jobs(tmp_path, f"jobs: [{{name: a, entries: {[[0, 0]] * 100}, sweep: {{rtol: {values}, atol: {values}}}}}]")
    with pytest.raises(InputError, match="aliases written out"):
        jobs(tmp_path, f"jobs: [{{name: a, task: action, b: [&long {'0' * 100_000}{', *long' * 1000}]}}]")
    with pytest.raises(InputError, match="2,000,000 values"):
        jobs(tmp_path, f"jobs: [{{name: a, matrix: {'x' * 100_000}, sweep: {{rtol: {values}, atol: {values}}}}}]")
    with pytest.raises(InputError, match="bytes at most"):
        jobs(tmp_path, "#" * document.MAX_BYTES)
