import pytest
import yaml

from sparsefrechet.batch import document
from sparsefrechet.batch.document import DocumentError, decode, line_of, parse


@pytest.fixture(autouse=True, params=["BaseLoader", "CBaseLoader"])
def parser(request, monkeypatch):
    """PyYAML comes with or without libyaml."""
    monkeypatch.setattr(document, "_LOADER", getattr(yaml, request.param, yaml.BaseLoader))


def test_structure_agrees_with_pyyaml():
    text = "a: &a {x: p, y: [q, r]}\nb: &b {x: s, z: ~}\nc: {<<: [*a, *b], y: t}\nd: >\n  two\n  lines\ne: 'null'\nf:\n"
    assert parse(text) == yaml.safe_load(text)


def test_scalars_stay_as_written():
    words = ["1e-8", "010", "no", "1:30", "1.10", "2024-01-02", "0x1f", "="]
    assert parse("".join(f"- {word}\n" for word in words)) == words


def test_lines_lead_to_the_key_or_item():
    root = parse("a: 1\nb:\n  - x\n  - c: 2\n    d:\n      3\n")
    assert [line_of(root, at) for at in [("b",), ("b", 0), ("b", 1, "d"), ("b", 1, "absent")]] == [2, 3, 5, 4]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r", "\r\r\n", " \t\n"])
def test_encodings_and_line_endings(encoding, ending):
    data = "a:\n\xa0\xa0b: wärme\n\nc:\xa0d\n\x1a".replace("\n", ending).encode(encoding)
    root = parse(decode(data))
    assert root == {"a": {"b": "wärme"}, "c": "d"}
    assert line_of(root, ("c",)) == 4


def test_a_code_page_is_not_guessed():
    assert parse(decode("# Fréchet\na: b".encode("cp1252"))) == {"a": "b"}
    with pytest.raises(DocumentError, match="line 2.*UTF-8"):
        parse(decode("a: b\nc: wärme".encode("cp1252")))


def laughs(template):
    return "a0: &a0 {x: y}\n" + "".join(template.format(k=k + 1, a=f"*a{k}") for k in range(60))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a: 1\nb: 2\na: 3", "line 3: the key 'a' repeats line 1"),
        ("a: {b: 1, 'b': 2}", "the key 'b' repeats"),
        ("a: !!python/object/apply:os.getcwd []", "plain data only"),
        ("a: &x [*x]", "no complete anchor"),
        ("a: 1\n---\nb: 2", "line 3: a second document"),
        ("? [a]\n: 1", "a key must be a word"),
        ("a: {<<: b}", "'<<' takes"),
        ("a:\n\tb: 1", "line 2.*not tabs"),
        ("```yaml\na: 1\n```", "remove the lines"),
        ("a: [1, 2\nb: 3", "line 2.*from line 1"),
        ("a: 1\nb: \x07", "line 2: the character"),
        pytest.param("[" * 100_000, "levels deep|nesting depth", id="brackets"),
        pytest.param("- " * 100_000, "levels deep", id="dashes"),
        pytest.param(laughs("a{k}: &a{k} [{a}]\n"), "levels deep", id="deep aliases"),
        pytest.param(laughs("a{k}: &a{k} [{a}, {a}, {a}]\n"), "aliases written out", id="wide aliases"),
        pytest.param(laughs("a{k}: &a{k} {{<<: [{a}, {a}, {a}]}}\n"), "aliases written out", id="merges"),
    ],
)
def test_refusals(text, message):
    with pytest.raises(DocumentError, match=message):
        parse(text)
