"""Tables as text. Names that users typed stay text in each format."""

import csv
import io
import re
from collections.abc import Sequence

from ..console import one_line

Rows = Sequence[Sequence[object]]


def plain_table(header: Sequence[str], rows: Rows) -> str:
    cells = [[one_line(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


def markdown_table(header: Sequence[str], rows: Rows) -> str:
    lines = [list(map(markdown_text, row)) for row in (header, *rows)]
    lines.insert(1, ["---"] * len(header))
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def markdown_text(text: object) -> str:
    return re.sub(r"([\\`*_\[\]<>|&~$#])", r"\\\1", one_line(" ".join(str(text).split())))


def csv_table(header: Sequence[str], rows: Rows) -> str:
    def inert(cell: object) -> object:
        if not isinstance(cell, str):
            return cell
        is_formula = cell.lstrip().startswith(("=", "+", "-", "@"))
        return "'" * is_formula + one_line(cell)

    text = io.StringIO()
    csv.writer(text).writerows([header, *(map(inert, row) for row in rows)])
    return text.getvalue()
