"""Flags made from typed settings."""

import argparse
from typing import Any, Literal, get_args, get_origin

from ..schema import Schema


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


def given(arguments: argparse.Namespace, schema: type[Schema]) -> dict[str, Any]:
    return {key: value for key, value in vars(arguments).items() if key in schema.model_fields}


def positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be a positive whole number, not {text!r}")
    return int(text)
