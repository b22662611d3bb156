"""A report's formats: the page, and its tables as Markdown, LaTeX and a workbook."""

import io
import os
import re
import textwrap
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from nlmeppz._extras import require
from nlmeppz._messages import check_choice
from nlmeppz.report.contents import Contents, Section
from nlmeppz.report.escaping import latex, markdown, printable
from nlmeppz.report.page import as_html
from nlmeppz.report.summary import latex_table
from nlmeppz.report.tables import P_VALUES, Table

NEEDS = {".html": ["matplotlib", "jinja2"], ".md": [], ".tex": [], ".xlsx": ["openpyxl"]}


def choose_format(path: Any) -> Callable[[Contents], bytes]:
    """Return the writer for a path's ending, once its libraries are known to be there."""
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"path must name a file, such as 'fit.html', not {path!r}.")
    ending = Path(path).suffix.lower()
    check_choice("The ending of the report's name", ending, NEEDS)
    for module in NEEDS[ending]:
        require(module, f"A report in {ending}")
    return {".html": as_html, ".md": as_markdown, ".tex": as_latex, ".xlsx": as_workbook}[ending]


def as_markdown(contents: Contents) -> bytes:
    parts = [f"# {markdown(contents.title)}", f"{contents.subtitle}."]
    for section in _sections(contents):
        parts.append(f"## {section.title}")
        if section.code:
            fence = "`" * max([3, *(len(run) + 1 for run in re.findall("`+", section.code))])
            parts.append(f"{fence}\n{section.code}\n{fence}")
        for table in section.tables:
            parts += [f"### {markdown(table.title)}"] * bool(table.title) + [_pipes(table)]
        parts += map(markdown, section.remarks)
    return ("\n\n".join(parts) + "\n").encode()


def as_latex(contents: Contents) -> bytes:
    parts = [
        r"\documentclass{article}",
        r"\usepackage[margin=2cm]{geometry}",
        r"\usepackage{booktabs,longtable}",
        r"\setlength{\parindent}{0pt}\setlength{\parskip}{1ex}\raggedright",
        r"\begin{document}",
        rf"{{\Large\bfseries {latex(contents.title)}\par}}",
        f"{contents.subtitle}.",
    ]
    for section in _sections(contents):
        parts.append(f"\n\\subsection*{{{section.title}}}")
        if section.code:
            lines = "\\\\\n".join(map(_typewritten, section.code.splitlines()))
            parts.append(f"{{\\small\\ttfamily\\frenchspacing\n{lines}\\par}}")
        parts += [latex_table(table, table.title, long=True) for table in section.tables]
        parts += [rf"{latex(remark)}\par" for remark in section.remarks]
    return "\n".join([*parts, "\\end{document}\n"]).encode()


def as_workbook(contents: Contents) -> bytes:
    """Return a sheet for each section, with numbers at full precision."""
    openpyxl = require("openpyxl", "A report in .xlsx")
    book, out = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    book.properties.title, book.properties.creator = printable(contents.title), "nlmeppz"
    for section in _sections(contents):
        sheet, rows = book.create_sheet(section.title), _sheet_rows(section)
        if len(book.worksheets) == 1:
            rows = [([contents.title], True), ([contents.subtitle], False), ([], False), *rows]
        for number, (row, bold) in enumerate(rows, 1):
            for column, value in enumerate(row, 1):
                if value == "":
                    continue
                if isinstance(value, str):
                    cell = sheet.cell(number, column, printable(value))
                    cell.data_type, cell.quotePrefix = "s", True
                elif np.isnan(value):
                    continue
                else:
                    cell = sheet.cell(number, column, value if np.isfinite(value) else str(value))
                side = "right" if column > 1 and len(row) > 2 else "left"
                cell.font = openpyxl.styles.Font(name="Calibri", size=11, bold=bold)
                cell.alignment = openpyxl.styles.Alignment(side)
                size = sheet.column_dimensions[cell.column_letter]
                if len(row) > 1 and isinstance(value, str):
                    size.width = min(max(size.width, len(value) + 3), 70)
    book.save(out)
    return out.getvalue()


def _sections(contents: Contents) -> list[Section]:
    warnings = [Section("Warnings", [], contents.warnings)] if contents.warnings else []
    return [*warnings, *contents.sections, contents.closing]


def _pipes(table: Table) -> str:
    rows = [[markdown(cell) for cell in row] for row in table.shown()]
    header = [markdown(name) for name in table.header] or [""] * len(rows[0])
    rule = [":--" if left else "--:" for left in table.flush_left]
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, rule, *rows])


def _typewritten(line: str) -> str:
    """Write a line of code with its indent, and with the typewriter font's own signs."""
    code = line.lstrip(" ")
    signs = {"'": r"\textquotesingle{}", **{s: rf"\symbol{{{ord(s)}}}" for s in "\\{}_^~"}}
    indent = "~" * (len(line) - len(code))
    return r"\mbox{}" + indent + "".join(signs.get(sign) or latex(sign) for sign in code)


def _sheet_rows(section: Section) -> list[tuple[list[Any], bool]]:
    """Return a section's rows, each with whether it is a heading."""
    blocks = [[([line], False) for line in section.code.splitlines()]]
    for table in section.tables:
        heads = [[table.title]] * bool(table.title) + [table.header] * bool(table.header)
        rows = [list(row) for row in table.rows]
        for k in (k for k, name in enumerate(table.header) if name in P_VALUES):
            for row, shown in zip(rows, table.shown()):
                row[k] = row[k] or shown[k]
        blocks.append([*((row, True) for row in heads), *((row, False) for row in rows)])
    blocks += [[([line], False) for line in textwrap.wrap(text, 110)] for text in section.remarks]
    return [row for block in blocks if block for row in [*block, ([], False)]]
