"""A comparison file: methods x conditions x seeds."""

import logging
import re
import unicodedata
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field, PositiveInt, field_validator

from ..._rules.specs import unknown
from ..errors import UserError
from ..files import expanded, read_toml
from ..schema import Names, Schema
from ..trainer.settings import DEFAULT_CHUNKS, Settings, Text, with_code_beside
from .naming import contradicts, hints_at_another_rule, rule_named
from .plan import Plan, Run

log = logging.getLogger(__name__)
PRESETS = ("demo", "cpu", "paper-small", "paper")
_MOST_RUNS = 100_000
_MeanAndDeviation = tuple[float, float]


class Published(Schema):
    test_accuracy: _MeanAndDeviation
    train_loss: _MeanAndDeviation
    test_loss: _MeanAndDeviation
    seconds: _MeanAndDeviation


class Variant(Schema):
    """A method or a condition: a name, and the settings that it changes."""

    name: Text
    settings: dict[str, Any] = Field(default_factory=dict)
    only_in: Names = ()
    published: Published | None = None


class Comparison(Schema):
    name: Text
    note: str = ""
    seeds: Annotated[tuple[int, ...], Field(min_length=1)] = (0,)
    ranks: PositiveInt | None = None
    settings: dict[str, Any] = Field(default_factory=dict)
    methods: Annotated[tuple[Variant, ...], Field(min_length=1)]
    conditions: Annotated[tuple[Variant, ...], Field(min_length=1)] = (Variant(name="clean"),)
    slurm: dict[str, Any] = Field(default_factory=dict)  # for the launcher to check

    @field_validator("settings")
    @classmethod
    def _check_settings(cls, values: dict[str, Any]) -> dict[str, Any]:
        return _checked(values, forbidden=["seed"])

    @field_validator("methods", "conditions", mode="before")
    @classmethod
    def _gather_settings(cls, tables: Any) -> Any:
        """In the file, a variant's settings stand beside its name."""
        if not isinstance(tables, list) or not all(isinstance(table, dict) for table in tables):
            raise ValueError("must be tables in double brackets, such as [[methods]]")
        gathered = []
        for table in tables:
            own = {
                k: v for k, v in table.items() if k in ("name", "only_in", "only-in", "published")
            }
            rest = {key: value for key, value in table.items() if key not in own}
            settings = _checked(rest, str(own.get("name", "")), ["seed", "out"])
            gathered.append(own | {"settings": settings})
        return gathered

    @field_validator("methods", "conditions")
    @classmethod
    def _distinct_folders(cls, variants: tuple[Variant, ...]) -> tuple[Variant, ...]:
        seen: dict[str, Variant] = {}
        for variant in variants:
            if (other := seen.setdefault(slug(variant.name), variant)) is not variant:
                raise ValueError(f"{other.name!r} and {variant.name!r} would share a folder")
        return variants

    def plan(
        self,
        overrides: Mapping[str, Any],
        seeds: Sequence[str] | None = None,
        methods: Sequence[str] | None = None,
        conditions: Sequence[str] | None = None,
    ) -> Plan:
        """Later settings win: the file's, a method's, a condition's, then `overrides`."""
        chosen_conditions = _select("condition", self.conditions, conditions)
        chosen_methods = _select("method", self.methods, methods)
        for method in self.methods:
            _select("condition", self.conditions, method.only_in)
        if "fault" in overrides:  # it would make the conditions' names untrue
            chosen_conditions = [Variant(name=" + ".join(overrides["fault"]) or "clean")]
        if seeds is None and "seed" in overrides:
            seeds = [overrides["seed"]]
        all_seeds = dict.fromkeys(Settings.parse({"seed": s}).seed for s in seeds or self.seeds)
        if len(all_seeds) * len(chosen_methods) * len(chosen_conditions) > _MOST_RUNS:
            raise UserError(f"the comparison is over the limit of {_MOST_RUNS:,} runs")

        out = overrides.get("out") or self.settings.get("out") or Path("runs", slug(self.name))
        root, runs = out, []
        rules = {method.name: self._rule_from_name(method, overrides) for method in chosen_methods}
        # Seed by seed, so that a half-finished comparison has every row.
        for seed in all_seeds:
            for condition in chosen_conditions:
                for method in chosen_methods:
                    if method.only_in and condition.name not in method.only_in:
                        continue
                    values = {
                        "wandb_group": root.absolute().name,
                        "wandb_name": f"{method.name}, {condition.name}, seed {seed}",
                        **self.settings,
                        **rules[method.name],
                        **method.settings,
                        **condition.settings,
                        **overrides,
                        "seed": seed,
                        "out": root / slug(condition.name) / slug(method.name) / f"seed-{seed}",
                    }
                    values["chunks"] = values.get("chunks") or DEFAULT_CHUNKS
                    runs.append(Run(method.name, condition.name, Settings.parse(values)))
        if not runs:
            raise UserError("none of the chosen methods runs in the chosen conditions")
        published = {m.name: m.published.model_dump() for m in self.methods if m.published}
        return Plan(root, self.name, tuple(runs), self.note, published)

    def _rule_from_name(self, method: Variant, overrides: Mapping[str, Any]) -> dict[str, str]:
        if "rule" in method.settings:
            return {}
        shared = self.settings.get("rule")
        if rule := rule_named(method.name):
            adds_nothing = shared and not contradicts(method.name, shared) and ":" not in rule
            return {} if adds_nothing else {"rule": rule}
        if not shared and "rule" not in overrides and hints_at_another_rule(method.name):
            log.warning("warning: method %r gives no rule, so it runs the medoid", method.name)
        return {}


def load_comparison(source: str) -> Comparison:
    path = (
        Path(__file__).parent / "presets" / f"{source}.toml"
        if source in PRESETS
        else expanded(source)
    )
    if not path.exists() and not path.suffix:
        raise UserError(f"{unknown('preset', source, PRESETS)} Or give a TOML file.")
    values = {"name": path.stem} | read_toml(path)
    if isinstance(settings := values.get("settings"), dict):
        if "ranks" in settings:  # a flag like the others, to whoever writes the file
            values["ranks"] = settings.pop("ranks")
        values["settings"] = with_code_beside(settings, path)
    for kind in ("methods", "conditions"):
        if isinstance(tables := values.get(kind), list):
            values[kind] = [with_code_beside(t, path) if isinstance(t, dict) else t for t in tables]
    return Comparison.parse(values, str(path))


def slug(name: str) -> str:
    """A folder name that can't leave its parent."""
    text = unicodedata.normalize("NFKC", name).lower()
    words = re.findall(r"(?<![^=\s])-\d[\w.]*|\w+(?:\.\w+)*", text)  # negative numbers, or words
    return "-".join(word.replace("-", "minus") for word in words)[:60] or "unnamed"


def _select(kind: str, variants: Sequence[Variant], names: Sequence[str] | None) -> list[Variant]:
    known = [variant.name for variant in variants]
    for name in names or ():
        if name not in known:
            raise UserError(unknown(kind, name, known))
    return [variant for variant in variants if not names or variant.name in names]


def _checked(
    values: Mapping[str, Any], where: str = "", forbidden: Sequence[str] = ()
) -> dict[str, Any]:
    for key in set(forbidden).intersection(values):
        raise ValueError(f"{key} can't be set here, since the comparison sets it for each run")
    try:
        return Settings.partial(values, where)
    except UserError as error:
        raise ValueError(str(error)) from None
