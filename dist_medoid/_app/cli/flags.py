"""Flags made from typed settings, and a settings file whose keys are those flags."""

import argparse
import ast
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

from pydantic import PositiveInt

from ..errors import UserError
from ..files import read_toml
from ..schema import Names, Schema, unknown_key
from ..trainer.settings import with_code_beside


def add_flags(
    parser: argparse.ArgumentParser,
    title: str,
    schema: type[Schema],
    *,
    show_defaults: bool = True,
) -> None:
    """Values stay text, for the schema to check. Flags that are not given stay absent."""
    group = parser.add_argument_group(title)
    parser.set_defaults(schemas=[*(parser.get_default("schemas") or ()), schema])
    for name, field in schema.model_fields.items():
        text = " ".join((field.description or "").split()).replace("%", "%%")
        options: dict[str, Any] = {"default": argparse.SUPPRESS}
        if field.annotation is bool:
            options["action"] = argparse.BooleanOptionalAction
        else:
            options["metavar"] = name.rpartition("_")[2].upper()
            if get_origin(field.annotation) is Literal:
                options["metavar"] = "|".join(get_args(field.annotation))
            if isinstance(field.default, tuple):
                options["action"] = "append"
                text += " May be repeated."
            elif show_defaults and field.default is not None:
                text = f"{text.removesuffix('.')} (default: {field.default})."
        group.add_argument(f"--{name.replace('_', '-')}", help=text, **options)


def respelled(word: str, schema: type[Schema]) -> list[str]:
    """For a flag as a W&B agent writes it: `--batch_size=64`, `--bf16=True`, `--clip=None`."""
    flag, equals, value = word.partition("=")
    field = schema.model_fields.get(name := flag.removeprefix("--").replace("-", "_"))
    if field is None or not (equals and flag.startswith("--")):
        return [word]
    flag = name.replace("_", "-")
    if field.annotation is bool and value.lower() in ("true", "false"):
        return [f"--{flag}" if value.lower() == "true" else f"--no-{flag}"]
    if isinstance(field.default, tuple) and value.startswith("["):
        with suppress(ValueError, SyntaxError):
            return [f"--{flag}={item}" for item in ast.literal_eval(value) or ["none"]]
    is_unset = value == "None" and field.default in (None, ())
    return [f"--{flag}={'none' if is_unset else value}"]


def given(arguments: argparse.Namespace, schema: type[Schema]) -> dict[str, Any]:
    return {key: value for key, value in vars(arguments).items() if key in schema.model_fields}


def positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be a positive whole number, not {text!r}")
    return int(text)


class _OtherFlags(Schema):
    """The flags that no schema of settings has."""

    ranks: PositiveInt | None = None
    jobs: PositiveInt | None = None
    local: bool = False
    dry_run: bool = False
    cluster: Path | None = None
    seeds: tuple[int, ...] = ()
    methods: Names = ()
    conditions: Names = ()


def apply_config(arguments: argparse.Namespace) -> None:
    """Give `arguments` the values of --config's file, for the flags that were not given."""
    if (path := getattr(arguments, "config", None)) is None:
        return
    homes = {key: schema for schema in arguments.schemas for key in schema.model_fields}
    homes |= {key: _OtherFlags for key in _OtherFlags.model_fields if hasattr(arguments, key)}
    by_schema: dict[type[Schema], dict[str, Any]] = {}
    for key, value in with_code_beside(read_toml(path), path).items():
        if (schema := homes.get(key.replace("-", "_"))) is None:
            raise UserError(f"{path}: {unknown_key(key.replace('-', '_'), homes)}")
        by_schema.setdefault(schema, {})[key] = value
    for schema, values in by_schema.items():
        for key, value in schema.partial(values, str(path)).items():
            is_given = getattr(arguments, key, None) not in (None, False)
            if not (is_given if schema is _OtherFlags else hasattr(arguments, key)):
                setattr(arguments, key, value)
