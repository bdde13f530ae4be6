"""Every example in the manual runs, and every link leads somewhere. Each public function has an entry."""

import doctest
import inspect
import re
from operator import attrgetter
from pathlib import Path

import pytest

import sparsefrechet as sf

ROOT = Path(__file__).parents[1]
PAGES = {page.name: page for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}
NEEDS = {"autodiff.md": (pytest.mark.jax, pytest.mark.torch)}


def examples(name):
    return re.findall(r"^```python\n(.*?)^```", PAGES[name].read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("name", [pytest.param(name, marks=NEEDS.get(name, ())) for name in PAGES if examples(name)])
def test_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "example"}
    for code in examples(name):
        exec(compile(code, name, "exec"), namespace)


@pytest.mark.parametrize("name", PAGES)
def test_links_lead_to_files(name):
    targets = re.findall(r"\]\(([^)#:\s]+)(?:#[^)]*)?\)", PAGES[name].read_text(encoding="utf-8"))
    assert [target for target in targets if not (PAGES[name].parent / target).exists()] == []


def public_functions(prefix, module):
    for name in module.__all__:
        if inspect.ismodule(thing := getattr(module, name)):
            yield from public_functions(f"{prefix}.{name}", thing)
        elif inspect.isfunction(thing):
            yield f"{prefix}.{name}", thing


@pytest.mark.parametrize(
    "part", ["", *(pytest.param(name, marks=getattr(pytest.mark, name)) for name in ("jax", "torch"))]
)
def test_each_public_function_has_an_entry_with_its_arguments_and_an_example(part):
    manual = "\n".join(page.read_text(encoding="utf-8") for page in PAGES.values())
    sections = re.split(r"^##+ ", manual, flags=re.MULTILINE)
    for name, function in public_functions(f"sf.{part}", getattr(sf, part)) if part else public_functions("sf", sf):
        parameters = inspect.signature(function).parameters
        bare = inspect.Signature([each.replace(annotation=each.empty) for each in parameters.values()])
        entries = [section for section in sections if f"\n`{name}{bare}`\n" in section]
        assert len(entries) == 1, f"no entry starts with `{name}{bare}`"
        text, _, example = entries[0].partition("```python")
        assert [each for each in parameters if f"`{each}`" not in text] == [], name
        assert f"{name}(" in example, name


@pytest.mark.parametrize("name", [*dict(public_functions("sf", sf)), "sf.LowRankMatrix"])
def test_each_public_docstring_has_an_example_that_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    test = doctest.DocTestParser().get_doctest(attrgetter(name[3:])(sf).__doc__, {}, name, None, None)
    failed, attempted = doctest.DocTestRunner().run(test)
    assert attempted and not failed
