"""A few facts under headings, for a terminal and for a notebook."""

from collections.abc import Mapping


def as_text(facts: Mapping[str, str], indent: str = "") -> str:
    width = max(map(len, facts), default=0)
    return "\n".join(f"{indent}{heading:{width}}  {text}" for heading, text in facts.items())


def as_html(title: str, facts: Mapping[str, str]) -> str:
    from html import escape

    cells = '<tr><th style="text-align: left">{}</th><td style="text-align: left">{}</td></tr>'
    rows = "".join(cells.format(escape(heading), escape(text)) for heading, text in facts.items())
    # The classes keep a notebook from taking dollar signs for mathematics.
    return f'<table class="tex2jax_ignore mathjax_ignore"><caption>{escape(title)}</caption>{rows}</table>'
