"""The base of all typed settings, with errors that a user can act on."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

from pydantic import BaseModel, ConfigDict, ValidationError, field_validator, model_validator

from .._rules.specs import unknown
from .errors import UserError
from .files import expanded


class Schema(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False, use_attribute_docstrings=True)

    @classmethod
    def parse(cls, values: Mapping[str, Any], where: str = "") -> Self:
        return cls._checked(values, where)

    @classmethod
    def partial(cls, values: Mapping[str, Any], where: str = "") -> dict[str, Any]:
        """`values` checked, without the defaults, so that they can be laid over others."""
        return cls._checked(values, where).model_dump(exclude_unset=True)

    @classmethod
    def _checked(cls, values: Mapping[str, Any], where: str) -> Self:
        try:
            return cls.model_validate(values)
        except ValidationError as error:
            problems = "; ".join(map(_describe, error.errors()))
            raise UserError(f"{where}: {problems}" if where else problems) from None

    @field_validator("*")
    @classmethod
    def _from_home(cls, value: object) -> object:
        return expanded(value) if isinstance(value, Path) else value

    @model_validator(mode="before")
    @classmethod
    def _tidy(cls, values: object) -> object:
        if not isinstance(values, Mapping):
            return values
        tidy = {key.replace("-", "_"): value for key, value in values.items()}
        if len(tidy) < len(values):
            raise ValueError("a key is set twice, once with hyphens and once with underscores")
        for key, value in tidy.items():
            if (field := cls.model_fields.get(key)) is None:
                raise ValueError(unknown("key", key, cls.model_fields))
            if value == "none" and field.default is None:  # TOML and flags have no null
                tidy[key] = None
            elif type(value) in (str, int) and isinstance(field.default, tuple):
                tidy[key] = (value,)
            elif isinstance(value, bool) and field.annotation is not bool:
                raise ValueError(f"{key} takes a value, not {str(value).lower()}")
        return tidy


def _describe(problem: Mapping[str, Any]) -> str:
    place = ".".join(map(str, problem["loc"]))
    if problem["type"] == "value_error":
        message = str(problem["ctx"]["error"])
    elif problem["type"] == "missing":
        message = "is required"
    else:
        message = f"{problem['msg'].removeprefix('Input ')}, not {problem['input']!r}"
    return f"{place}: {message}" if place else message
