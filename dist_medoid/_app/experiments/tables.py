"""Tables as text. Names that users typed stay text in each format."""

import csv
import io
import re
from collections.abc import Sequence

Rows = Sequence[Sequence[object]]


def plain_table(header: Sequence[str], rows: Rows) -> str:
    cells = [[_one_line(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


def markdown_table(header: Sequence[str], rows: Rows) -> str:
    lines = [list(map(markdown_text, row)) for row in (header, *rows)]
    lines.insert(1, ["---"] * len(header))
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def markdown_text(text: object) -> str:
    return re.sub(r"([\\`*_\[\]<>|&~$#])", r"\\\1", _one_line(text))


def csv_table(header: Sequence[str], rows: Rows) -> str:
    def inert(cell: object) -> object:
        is_formula = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{cell}" if is_formula else cell

    text = io.StringIO()
    csv.writer(text).writerows([header, *(map(inert, row) for row in rows)])
    return text.getvalue()


def _one_line(cell: object) -> str:
    return "".join(char if char.isprintable() else " " for char in str(cell))
