"""The summary of a fit, as text, HTML, LaTeX and CSV."""

import csv
import io
import textwrap
from html import escape

from statsmodels.iolib import summary as statsmodels_summary
from statsmodels.iolib.table import SimpleTable

from nlmeppz.report.escaping import csv_cell, latex
from nlmeppz.report.tables import Table

_WIDTH = 78


class Summary(statsmodels_summary.Summary):
    """A fit's tables and notes. Unlike statsmodels' own, every format escapes its text.

    Attributes
    ----------
    tables : list of statsmodels SimpleTable
    """

    def __init__(self, title: str, tables: list[Table], notes: list[str]) -> None:
        super().__init__()
        self._title, self._tables, self._notes = title, tables, notes
        self.tables = [
            SimpleTable(table.shown(), table.header or None, title=table.title or title)
            for table in tables
        ]

    def as_text(self) -> str:
        """Return the summary as plain text."""
        grids = [[table.header] * bool(table.header) + table.shown() for table in self._tables]
        sizes = [[max(map(len, column)) for column in zip(*grid)] for grid in grids]
        width = max(_WIDTH, *(sum(size) + 2 * len(size) - 2 for size in sizes))
        lines = [self._title.center(width).rstrip()]
        for table, grid, size in zip(self._tables, grids, sizes):
            lines.append("=" * width)
            if not table.header:
                lines += _pairs(grid, size, width)
                continue
            body = _columns(grid, size, width)
            lines += [table.title, body[0], "-" * width, *body[1:]]
        lines.append("=" * width)
        lines += [textwrap.fill(note, width, subsequent_indent="    ") for note in self._remarks()]
        return "\n".join(lines)

    def as_html(self) -> str:
        """Return the summary as HTML."""
        parts = []
        for table in self._tables:
            head = "".join(f"<th>{escape(name)}</th>" for name in table.header)
            rows = [f"<tr>{head}</tr>"] * bool(head)
            for row in table.shown():
                labels = (0,) if table.header else (0, 2)
                cells = (
                    f'<th style="text-align: left">{escape(cell)}</th>'
                    if k in labels
                    else f'<td style="text-align: right">{escape(cell)}</td>'
                    for k, cell in enumerate(row)
                )
                rows.append(f"<tr>{''.join(cells)}</tr>")
            caption = f"<caption>{escape(table.title or self._title)}</caption>"
            parts += ['<table class="simpletable">', caption, *rows, "</table>"]
        return "\n".join([*parts, *(f"<p>{escape(note)}</p>" for note in self._remarks())])

    def as_latex(self) -> str:
        """Return the summary as LaTeX, which needs the booktabs package."""
        parts = []
        for table in self._tables:
            rows = [" & ".join(map(latex, row)) + r" \\" for row in [table.header, *table.shown()]]
            columns = "l" + "r" * (len(table.header) - 1) if table.header else "lrlr"
            parts += [
                r"\begin{center}",
                rf"\textbf{{{latex(table.title or self._title)}}}\par\nopagebreak\smallskip",
                rf"\begin{{tabular}}{{{columns}}}",
                r"\toprule",
                *([rows[0], r"\midrule"] if table.header else []),
                *rows[1:],
                r"\bottomrule",
                r"\end{tabular}",
                r"\end{center}",
            ]
        return "\n".join([*parts, *(rf"\noindent {latex(note)}\par" for note in self._remarks())])

    def as_csv(self) -> str:
        """Return the summary as CSV, with an empty line between tables."""
        rows: list[list[str]] = []
        for table in self._tables:
            rows += [[table.title or self._title], *[table.header] * bool(table.header)]
            rows += [*table.shown(), []]
        out = io.StringIO()
        rows += [[note] for note in self._remarks()]
        csv.writer(out, lineterminator="\n").writerows([map(csv_cell, row) for row in rows])
        return out.getvalue()

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()

    def _repr_latex_(self) -> str:
        return self.as_latex()

    def _remarks(self) -> list[str]:
        numbered = [f"[{number}] {note}" for number, note in enumerate(self._notes, 1)]
        return ["Notes:"] * bool(numbered) + numbered + (self.extra_txt or "").splitlines()


def _columns(grid: list[list[str]], size: list[int], width: int) -> list[str]:
    """Set labels left, and numbers right in columns of at least 11 where there is room."""
    roomy = [max(k + 2, 11) for k in size[1:]]
    widths = roomy if size[0] + sum(roomy) <= width else [k + 2 for k in size[1:]]
    first = min(max(size[0], 12), width - sum(widths))
    return [
        (row[0].ljust(first) + "".join(map(str.rjust, row[1:], widths))).rstrip() for row in grid
    ]


def _pairs(grid: list[list[str]], size: list[int], width: int) -> list[str]:
    left = size[0] + size[1] + 1 + (width - sum(size) - 5) // 2
    return [
        f"{a}{b.rjust(left - len(a))}   {c}{d.rjust(width - left - 3 - len(c))}"
        for a, b, c, d in grid
    ]
