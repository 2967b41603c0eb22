"""The pieces of the page. Every text passes through `escape`, so whatever it holds stays text."""

import base64
import io
import re
from collections.abc import Callable, Iterable, Sequence
from html import escape
from itertools import groupby
from typing import Any

_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff]")
# The browser itself then refuses to run a script or to fetch anything.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1a1a1a; background: white;
  max-width: 60em; margin: 2em auto; padding: 0 1.5em; overflow-wrap: break-word; }
h1 { font-size: 1.7em; line-height: 1.25; }
h2 { font-size: 1.25em; margin-top: 2em; border-bottom: 1px solid #bbb; break-after: avoid; }
h3 { font-size: 1em; margin: 1.1em 0 0; break-after: avoid; }
h3 + p { margin-top: 0.2em; }
.wide { overflow-x: auto; margin: 1.4em 0; }
table { border-collapse: collapse; font-size: 0.9em; font-variant-numeric: tabular-nums;
  border-top: 1.5px solid; border-bottom: 1.5px solid; }
.caption, figcaption { font-size: 0.9em; color: #444; margin: 0.4em 0; break-after: avoid; }
.note { font-size: 0.8em; color: #444; margin: 0.3em 0; }
th, td { padding: 0.2em 0.7em; text-align: right; vertical-align: top; }
td { white-space: nowrap; }
thead th { vertical-align: bottom; border-bottom: 1px solid; }
thead th[colspan] { text-align: center; }
.label { text-align: left; white-space: normal; }
tbody th { font-weight: normal; }
tr, figure, li { break-inside: avoid; }
figure { margin: 1.4em 0; }
figcaption { break-after: auto; }
img { max-width: 100%; }
.warnings li { margin: 0.4em 0; }
.warnings { border-left: 3px solid #e69f00; }
@page { margin: 18mm; }
@media print {
  body { font-size: 10pt; max-width: none; margin: 0; padding: 0; }
  .wide { overflow: visible; }
  .short { break-inside: avoid; }
  th, td { padding: 0.15em 0.45em; }
  td { white-space: normal; }
  img { max-height: 215mm; }
}
"""
_SHORT = 25  # rows, up to which a printed table stays on one page


def page(title: str, parts: Iterable[str]) -> str:
    text = f"""<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="{_POLICY}">
<meta name="viewport" content="width=device-width, initial-scale=1">
{element("title", title)}
<style>{_STYLE}</style>
</head>
<body>
{element("h1", title)}
{chr(10).join(parts)}
</body>
</html>
"""
    return _NOT_IN_XML.sub("\N{REPLACEMENT CHARACTER}", text)


def element(tag: str, text: Any, attributes: str = "") -> str:
    return f"<{tag}{attributes}>{escape(str(text))}</{tag}>"


def warnings(messages: Sequence[str]) -> str:
    """Those that end in the same advice stand together, and give it once."""
    if not messages:
        return element("p", "The analysis gave no warnings.")
    alike: dict[str, list[str]] = {}
    for message in messages:
        alike.setdefault(message.rpartition(". ")[2], []).append(message)
    items = [
        "<br>".join(map(escape, [*(x.removesuffix(f" {advice}") for x in each), advice]))
        if len(each) > 1
        else escape(each[0])
        for advice, each in alike.items()
    ]
    return f'<ul class="warnings">{"".join(f"<li>{item}</li>" for item in items)}</ul>'


def table(
    caption: str,
    head: Sequence[Sequence[str]],
    rows: Sequence[Sequence[str]],
    n_labels: int,
    notes: Sequence[str] = (),
) -> str:
    """The first columns are labels, which are not repeated. Nor are headings but the lowest."""
    label = ' class="label"'
    lines = [
        "".join(element("th", text, f' colspan="{len(list(run))}"') for text, run in groupby(line))
        for line in head[:-1]
    ]
    lines += [
        "".join(element("th", text, label * (k < n_labels)) for k, text in enumerate(line))
        for line in head[-1:]
    ]
    body = []
    for above, row in zip([(), *rows], rows, strict=False):
        labels = [
            "" if k < n_labels - 1 and row[: k + 1] == above[: k + 1] else row[k]
            for k in range(n_labels)
        ]
        cells = (element("td", text, label * (not head)) for text in row[n_labels:])
        body.append("".join([*(element("th", text, label) for text in labels), *cells]))
    top, rest = ("".join(f"<tr>{line}</tr>\n" for line in part) for part in (lines, body))
    words = element("p", caption, ' class="caption"') if caption else ""
    below = "".join(element("p", note, ' class="note"') for note in notes)
    kind = "wide short" if len(rows) <= _SHORT else "wide"
    return (
        f'<div class="{kind}">{words}'
        f"<table><thead>{top}</thead>\n<tbody>{rest}</tbody></table>{below}</div>"
    )


def figure(caption: str, draw: Callable[[], Any]) -> str:
    """`draw` returns axes. Their figure is drawn here alone, and opens no window."""
    from matplotlib import pyplot, rc_context

    # Letters stay letters, so that the browser finds a font for any script.
    with pyplot.ioff(), rc_context({"svg.fonttype": "none", "svg.hashsalt": "jaxipw"}):
        before, image = set(pyplot.get_fignums()), io.StringIO()
        try:
            draw()[0].figure.savefig(image, format="svg", metadata={"Date": None})
        finally:
            for number in set(pyplot.get_fignums()) - before:
                pyplot.close(number)
    data = base64.b64encode(_NOT_IN_XML.sub("", image.getvalue()).encode()).decode()
    return (
        f'<figure><img alt="{escape(caption)}" src="data:image/svg+xml;base64,{data}">'
        f"{element('figcaption', caption)}</figure>"
    )
