"""Reading settings files, and writing files that are never seen half-written."""

import codecs
import json
import math
import os
import re
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from .._files import replace_file
from .errors import DamagedFileError, UserError

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

FORMAT = 1  # of settings files, run folders and checkpoints
_LARGEST_SETTINGS_FILE = 1 << 20
_DEEPEST = 16


def expanded(path: str | Path) -> Path:
    """With `~` as a shell has it. Path.expanduser would raise on an unknown user."""
    return Path(os.path.expanduser(path))  # noqa: PTH111


def check_format(version: object, path: Path) -> None:
    if str(version) != str(FORMAT):
        raise UserError(
            f"{path} has format {version!r}, and this version of dist-medoid reads format {FORMAT}"
        )


def read_toml(path: Path) -> dict[str, Any]:
    """A settings file's keys, without `format`, which defaults to 1."""
    with reading(path), path.open("rb") as file:
        raw = file.read(_LARGEST_SETTINGS_FILE + 1)
    if len(raw) > _LARGEST_SETTINGS_FILE:
        raise UserError(f"{path} is over the 1 MiB limit for a settings file")
    is_utf16 = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = re.sub(r"\r\n?", "\n", raw.decode("utf-16" if is_utf16 else "utf-8-sig"))
        values = tomllib.loads(text)
        _check_values(values, path)
    except RecursionError:
        raise UserError(f"{path} is nested more than {_DEEPEST} deep") from None
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise UserError(f"{path}, line {line}, is not UTF-8: save the file as UTF-8") from None
    except ValueError as error:
        raise UserError(f"{path} is not valid TOML: {error}{_advice(text, error)}") from None
    check_format(values.pop("format", 1), path)
    return values


def _advice(text: str, error: ValueError) -> str:
    """The line as it was probably meant, if that is valid."""
    place = re.search(r"at line (\d+)", str(error))
    line = text.split("\n")[int(place[1]) - 1 if place else -1]
    match = re.fullmatch(r"\s*([\w.-]+)\s*[=:]\s*(\S.{,200}?)(\s+#.*|\s*)", line)
    if match is None or _is_toml(line):  # then the fault is another, such as a repeated key
        return ""
    key, value = match[1], re.sub("[\u201c\u201d\u2018\u2019]", '"', match[2])
    words = [word.strip(" \"'") for word in value.strip("[]").split(",")]
    bare = value.strip("\"'")
    guesses = [
        value.lower() if value.lower() in ("true", "false") else value,
        re.sub(r"^(\d*)[.,](\d+)$", lambda number: f"{number[1] or 0}.{number[2]}", value),
        json.dumps(words) if value[0] == "[" else f"'{bare}'" if "\\" in bare else f'"{bare}"',
    ]
    lines = (f"{key} = {guess}" for guess in guesses)
    return next((f"; write it as {meant}" for meant in lines if _is_toml(meant)), "")


def _is_toml(line: str) -> bool:
    try:
        tomllib.loads(line)
    except (ValueError, RecursionError):
        return False
    return True


def _check_values(value: object, path: Path, key: str = "", depth: int = 0) -> None:
    """Dotted keys nest without recursion in the parser, but not in what reads them."""
    if depth > _DEEPEST:
        raise RecursionError
    if isinstance(value, str) and "\0" in value:  # which no path or argument can hold
        raise UserError(f"{path}: {key} holds a NUL character")
    if isinstance(value, dict | list):
        for name, item in value.items() if isinstance(value, dict) else ((key, v) for v in value):
            _check_values(item, path, name, depth + 1)


def read_json(path: Path) -> dict[str, Any] | None:
    """What `write_json` wrote, or None if there is no such file."""
    if (content := read_if_there(path)) is None:
        return None
    try:
        values = json.loads(content)
    except (ValueError, RecursionError) as error:
        raise DamagedFileError(f"{path} is damaged (it is not JSON: {error})") from None
    if not isinstance(values, dict) or "format" not in values:
        raise DamagedFileError(f"{path} is damaged (it names no format)")
    check_format(values["format"], path)
    return dict(values)


def read_if_there(path: Path, most_bytes: int = -1) -> bytes | None:
    with reading(path), suppress(FileNotFoundError, NotADirectoryError), path.open("rb") as file:
        return file.read(most_bytes)
    return None


def write_json(path: Path, values: dict[str, Any]) -> None:
    write_atomically(path, (to_json({"format": FORMAT} | values, indent=2) + "\n").encode())


def to_json(values: object, indent: int | None = None) -> str:
    """Strict JSON: NaN and Inf become null."""

    def finite(value: object) -> object:
        if isinstance(value, dict):
            return {key: finite(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [finite(item) for item in value]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    return json.dumps(finite(values), indent=indent, allow_nan=False)


def set_aside(path: Path) -> None:
    """Keep a damaged file that is about to be written anew."""
    with writing(path):
        shutil.copyfile(path, path.with_name(f"{path.name}.damaged"))


def write_atomically(path: Path, content: bytes | memoryview) -> None:
    with writing(path):
        replace_file(path, content, durable=True)


@contextmanager
def reading(path: Path | None = None) -> Iterator[None]:
    """Turn a failure to read into a message that names `path`, or else the file at fault."""
    try:
        yield
    except OSError as error:
        raise UserError(f"can't read {path or error.filename}: {error.strerror}") from None


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn a full disk or a missing permission into a message that names `path`."""
    try:
        yield
    except OSError as error:
        raise UserError(f"can't write {path}: {error.strerror or error}") from None
