"""The base of all typed settings, with errors that a user can act on."""

from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, ValidationError, field_validator, model_validator
from typing_extensions import Self

from .._rules.specs import unknown
from .errors import RANDOM_WEIGHTS, UserError
from .files import expanded

_NAMES = "names"
Names = Annotated[tuple[str, ...], _NAMES]  # of the user's choosing, so one may be `none`
_LARGEST_WHOLE_NUMBER = 2**32 - 1  # which a seed may be
_OTHER_NAMES = {
    "learning_rate": "lr",
    "epochs": "steps",
    "num_epochs": "steps",
    "max_steps": "steps",
    "nproc_per_node": "ranks",
    "num_workers": "workers",
    "dataset": "data",
    "m": "chunks",  # as in the paper
    "r": "chunk_size",
    "tail_index": "alpha",
    "tail": "alpha",
    "output_dir": "out",
    "gradient_accumulation_steps": "accumulate",
    "collate_fn": "collate",
    "data_collator": "collate",
}


def our_name_for(key: str, known: Collection[str]) -> str | None:
    """Translate another trainer's name for a setting into ours, if we have one."""
    return name if (name := _OTHER_NAMES.get(key.lower())) in known else None


def advice_on(key: str) -> str | None:
    """Say what to do in place of a setting that other trainers have, and we don't."""
    if key.lower().startswith(("resume", "auto_resume", "continue")):
        return "runs resume by themselves: give the same command again, with the same --out"
    if key.lower().startswith(("sweep", "grid")):
        return "a method or a condition sweeps a setting, as in sweep.clip = [1, 2, 5]"
    return RANDOM_WEIGHTS if key.lower() in ("pretrained", "weights") else None


def unknown_key(key: str, known: Collection[str]) -> str:
    if name := our_name_for(key, known):
        return f"unknown key {key!r}; did you mean {name!r}?"
    if advice := advice_on(key):
        return f"unknown key {key!r}; {advice}"
    return unknown("key", key, known)


class Schema(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False, use_attribute_docstrings=True)

    @classmethod
    def parse(cls, values: Mapping[str, Any], where: str = "") -> Self:
        return cls._checked(values, where)

    @classmethod
    def partial(cls, values: Mapping[str, Any], where: str = "") -> dict[str, Any]:
        """Validate `values` without adding defaults, so that they can be laid over others."""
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

    @field_validator("*")
    @classmethod
    def _within_reason(cls, value: object) -> object:
        if isinstance(value, int) and value > _LARGEST_WHOLE_NUMBER:
            raise ValueError(f"should be at most {_LARGEST_WHOLE_NUMBER}")
        return value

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
                raise ValueError(unknown_key(key, cls.model_fields))
            if value == "none" and field.default is None:  # TOML and flags have no null
                tidy[key] = None
            elif (
                value in ("none", ["none"]) and field.default == () and _NAMES not in field.metadata
            ):
                tidy[key] = ()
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
