"""What a person reads of a result, as text and as a web page."""

import html
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

from jaxipw._util.summary import Summarised, Summary
from jaxipw.cli._formats import as_text, readable
from jaxipw.cli._terminal import printable
from jaxipw.cli._wording import in_flags

if TYPE_CHECKING:
    from pandas import DataFrame

_PAGE = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<title>jaxipw</title>
<style>
body {{ font-family: sans-serif; margin: 2em; }}
p {{ max-width: 60em; }}
.dataframe :is(th, td) {{ padding: 2px 10px; text-align: right; }}
</style>
{}
</html>
"""


@dataclass(frozen=True)
class Report:
    """Results that summarise themselves, then tables under captions."""

    summaries: Sequence[Summarised]
    tables: Mapping[str, "DataFrame"]
    remarks: Sequence[str] = ()

    @cached_property
    def text(self) -> str:
        tables = [f"{caption}\n\n{as_text(table)}" for caption, table in self.tables.items()]
        parts = [*(_in_flags(each).text() for each in self.summaries), *tables, *self.remarks]
        return printable("\n\n".join(parts), lines=True)

    @property
    def html(self) -> str:
        import pandas as pd

        parts = [_in_flags(each).html() for each in self.summaries]
        for caption, table in self.tables.items():
            with pd.option_context("display.max_colwidth", None):
                cells = pd.DataFrame(readable(table)).to_html(index=False, border=0)
            parts.append(f"<h4>{html.escape(caption)}</h4>\n{cells}")
        parts += [f"<p>{html.escape(remark)}</p>" for remark in self.remarks]
        return _PAGE.format("\n".join(parts))


def _in_flags(result: Summarised) -> Summary:
    """A result's summary, which ends with its warnings."""
    summary = result._summary()
    return replace(summary, notes=[in_flags(note) for note in summary.notes])
