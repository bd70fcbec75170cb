"""A settings file, whose keys are the command's flags."""

from argparse import Namespace
from pathlib import Path
from typing import Any

from pydantic import PositiveInt

from ..errors import UserError
from ..files import read_toml
from ..schema import Names, Schema, unknown_key
from ..trainer.settings import with_code_beside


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


def apply_config(arguments: Namespace) -> None:
    """Give `arguments` the file's values for the flags that were not given."""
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
