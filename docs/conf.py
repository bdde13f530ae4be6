"""Settings for Sphinx. The README is the first page, and formulas become MathML, so the site needs no network."""

from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert

project = html_title = "sparsefrechet"
extensions = ["myst_parser"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
html_theme = "furo"
html_math_renderer = "mathml"
html_show_copyright = html_copy_source = smartquotes = False

CONTENTS = {
    "Start": "problems tutorial examples stiff",
    "Fit a model": "fitting traces autodiff fit-rates fit-conductivity fit-pulse fit-multistate fit-field fit-weights",
    "Measure sensitivity": "sensitivity condition",
    "Data and batches": "matrix-files graphs-and-frames jobs command-line",
    "Reference": "api reference functions results pictures gallery",
    "Background": "accuracy solvers benchmarks architecture",
}


def first_page(app, name, source):
    if name == "index":
        readme = Path(app.srcdir, "../README.md").read_text(encoding="utf-8")
        source[0] = readme.replace("](docs/", "](").replace("](LICENSE)", "](../LICENSE)")
        for caption, pages in CONTENTS.items():
            source[0] += "\n".join(["", "```{toctree}", ":hidden:", f":caption: {caption}", *pages.split(), "```", ""])


def formula(translator, node):
    is_block = isinstance(node, nodes.math_block)
    mathml = convert(node.astext(), display="block" if is_block else "inline")
    translator.body.append(
        f'<div style="overflow: auto hidden; padding: .5em 0">{mathml}</div>' if is_block else mathml
    )
    raise nodes.SkipNode


def setup(app):
    app.connect("source-read", first_page)
    app.add_html_math_renderer("mathml", (formula, None), (formula, None))
