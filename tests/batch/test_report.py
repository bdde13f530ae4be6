import base64
import sys
from html.parser import HTMLParser

import pytest
from batch_helpers import run, write_jobs

MARKUP = "<script>x</script>"


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for key, value in attributes if key in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_the_report_is_self_contained_and_text_stays_text(tmp_path):
    pytest.importorskip("matplotlib")
    (tmp_path / "net.edges").write_text(f"# Directed graph\na {MARKUP}\n{MARKUP} b\nb a\n")
    text = "report: true\njobs: [{name: R&amp;D $x, matrix: net.edges, top: 9}, {name: b, matrix: <i>.mtx}]"
    run(write_jobs(tmp_path, text))
    page = Page(tmp_path / "results/report.html")
    assert not page.tags & {"script", "i", "link"}
    for words in (MARKUP, "R&amp;D $x", "<i>.mtx", "1 ok, 1 failed"):
        assert words in page.text
    (image,) = (link for link in page.links if not link.startswith("#"))
    assert base64.b64decode(image.removeprefix("data:image/png;base64,")).startswith(b"\x89PNG")


def test_without_matplotlib_the_report_says_how_to_get_pictures(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    run(write_jobs(tmp_path, "report: true\njobs: [{name: a}]"))
    assert "install the extra [plot]" in Page(tmp_path / "results/report.html").text
    run(write_jobs(tmp_path, "jobs: [{name: a, rtol: 1e-4}]"))
    assert not (tmp_path / "results/report.html").exists()


def test_the_overview_gives_results_and_causes_and_labels_have_no_quote(tmp_path):
    (tmp_path / "net.edges").write_text("# Undirected graph\na =b\n")
    text = "report: true\njobs: [{name: a, matrix: net.edges, top: 4}, {name: b, matrix: gone.mtx}]"
    rows = run(write_jobs(tmp_path, text))
    html = (tmp_path / "results/report.html").read_text()
    overview = html.partition("</table>")[0]
    assert f"norm {rows['a']['result']['norm']:.6g}" in overview and "gone.mtx" in overview
    assert "<td>=b</td>" in html and "net.edges was read as an edge list" in html
