"""The cells of a CSV file, however a spreadsheet saved it."""

import codecs
import csv
import io
import re
import unicodedata
from contextlib import suppress

from ..errors import UserError
from .trees import Node

Line = tuple[int, list[str]]  # its number, and its cells
_DELIMITERS = ",;\t|"
_NOT_UTF8 = re.compile("[\udc80-\udcff]")  # bytes, as surrogateescape leaves them
_UTF8_TO_A_STRAY = 4  # other encodings give some valid characters by chance


def is_table(name: str) -> bool:
    return name.lower().endswith((".csv", ".tsv"))


def read_lines(file: Node) -> list[Line]:
    """Read the lines that are not empty, padded to one width."""
    text = re.sub(r"\r\n?", "\n", _decoded(file.read_bytes())).rstrip("\x1a\0")
    try:
        # The right delimiter splits the most lines. A comma inside a label splits only some.
        lines = max(
            (_split(text, delimiter) for delimiter in _DELIMITERS),
            key=lambda lines: (
                sum(len(cells) > 1 for _, cells in lines),
                -sum(mark in cells[0] for _, cells in lines for mark in _DELIMITERS),
            ),
        )
    except csv.Error as error:
        raise UserError(f"{file} is not a CSV file: {error}") from None
    width = max((len(cells) for _, cells in lines), default=0)
    return [(number, cells + [""] * (width - len(cells))) for number, cells in lines]


def tidy(text: str) -> str:
    visible = re.sub("[\u200b\u200e\u200f\ufeff]", "", text)
    return " ".join(unicodedata.normalize("NFC", visible).split())


def _decoded(raw: bytes) -> str:
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return raw.decode("utf-32", "replace")
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16", "replace")
    if b"\0" in raw[:2]:
        return raw.decode("utf-16-le" if raw[0] else "utf-16-be", "replace")
    text = raw.decode("utf-8-sig", "surrogateescape")
    strays = len(_NOT_UTF8.findall(text))
    if strays * _UTF8_TO_A_STRAY <= len(re.findall(r"[^\0-\x7f]", text)) - strays:
        # UTF-8 that another editor has touched: reading it all in a code page would split a label.
        return _NOT_UTF8.sub(lambda stray: _decode_legacy(bytes([ord(stray[0]) & 0xFF])), text)
    return _decode_legacy(raw.removeprefix(codecs.BOM_UTF8))


def _decode_legacy(raw: bytes) -> str:
    """Guess a code page. A wrong guess keeps labels distinct, and fails on file names."""
    with suppress(UnicodeDecodeError):
        return raw.decode("cp1252")
    return raw.decode("latin-1")


def _split(text: str, delimiter: str) -> list[Line]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    lines = ((reader.line_num, [_cell(cell) for cell in cells]) for cells in reader)
    return [(number, cells) for number, cells in lines if any(cells)]


def _cell(text: str) -> str:
    """Tidy a cell, and undo the ="007" by which a spreadsheet is made to keep text as text."""
    return re.sub(r'^="(.*)"$', r"\1", tidy(text))
