"""Tables as text. Names that users typed stay text in each format."""

import csv
import io
import re
from collections.abc import Sequence

from ..console import one_line

Rows = Sequence[Sequence[object]]
_LATEX_TABLE = r"""\begin{table}
\centering
\caption{%s}
\begin{tabular}{l%s}
\toprule
%s
\midrule
%s
\bottomrule
\end{tabular}
\end{table}
"""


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


def latex_table(caption: str, header: Sequence[str], rows: Rows) -> str:
    """Format a table for booktabs. The first column is text, and the others are numbers."""
    head, *body = (" & ".join(map(_latex_text, row)) + r" \\" for row in (header, *rows))
    return _LATEX_TABLE % (_latex_text(caption), "r" * (len(header) - 1), head, "\n".join(body))


def _latex_text(text: object) -> str:
    """Escape text, even brackets and stars, which the row before would take for its options."""
    escapes = {char: f"\\{char}" for char in "&%$#_{}"} | {char: f"{{{char}}}" for char in "[*"}
    names = {"\\": "backslash", "~": "asciitilde", "^": "asciicircum"}
    names |= {"<": "less", ">": "greater", "|": "bar"}
    escapes |= {char: f"\\text{name}{{}}" for char, name in names.items()} | {"±": r"$\pm$"}
    return one_line(text).translate(str.maketrans(escapes))


def csv_table(header: Sequence[str], rows: Rows) -> str:
    def inert(cell: object) -> object:
        if not isinstance(cell, str):
            return cell
        is_formula = cell.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{one_line(cell)}" if is_formula else one_line(cell)

    text = io.StringIO()
    csv.writer(text).writerows([header, *(map(inert, row) for row in rows)])
    return text.getvalue()
