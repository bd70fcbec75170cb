"""Wording that incidents, warnings and the command line share. It imports no torch."""

import re
from collections.abc import Sequence

_MOST_LISTED = 8
# What moves a cursor, ends a line or reverses the text, and the bytes of a name that is not UTF-8.
_CONTROL = re.compile("[\0-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


def one_line(text: object) -> str:
    """With its control characters spelled out, so that no terminal or script acts on them."""
    return _CONTROL.sub(lambda match: ascii(match[0])[1:-1], str(text))


def inert(text: str) -> str:
    """The same for text of several lines."""
    return re.sub(r"[^\n\t]+", lambda match: one_line(match[0]), text)


def name_of_layer(layer: str) -> str:
    """A Sequential's layers have bare numbers for names."""
    return f"layer {layer}" if layer[:1].isdecimal() else layer or "the model"


def first_in(layer: str) -> str:
    return f", first in {name_of_layer(layer)}" if layer else ""


def times(ratio: float) -> str:
    """To two figures, as in "140,000x"."""
    return f"{float(f'{ratio:.2g}'):,g}x"


def list_rows(rows: Sequence[object], noun: str = "row") -> str:
    """As in "rows 3, 5 and 2 more"."""
    if not rows:
        return ""
    more = f" and {len(rows) - _MOST_LISTED} more" if len(rows) > _MOST_LISTED else ""
    return f"{noun}{'s' if len(rows) > 1 else ''} {', '.join(map(str, rows[:_MOST_LISTED]))}{more}"
