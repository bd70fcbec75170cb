"""A comparison file: methods x conditions x seeds."""

import hashlib
import logging
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import islice, permutations
from pathlib import Path
from typing import Annotated, Any, NamedTuple

from pydantic import Field, PositiveInt, field_validator

from ..._rules.specs import unknown
from ..errors import UserError
from ..files import expanded, read_toml
from ..schema import Names, Schema
from ..trainer.settings import CODE_KEYS, DEFAULT_CHUNKS, Settings, Text, with_code_beside
from .naming import contradicts, hints_at_another_rule, misleads, needs_a_clip, rule_named
from .plan import Plan, Run
from .sweeps import MOST_RUNS, Sweep, SweepPoint, check_size, points_of, read_sweep, size_of

log = logging.getLogger(__name__)
PRESETS = ("demo", "cpu", "paper-small", "paper", "heavy-tails")
_MOST_RUNS = 100_000
_OWN_KEYS = ("name", "only_in", "only-in", "published")  # of a variant, beside its settings
_MeanAndDeviation = tuple[float, float]


class Published(Schema):
    """A paper's own results for a method, to be shown beside ours."""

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
    sweep: Sweep = Field(default_factory=dict)

    def points(self) -> Iterator["_SweptVariant"]:
        return (_SweptVariant(self, point) for point in points_of(self.name, self.sweep))


class _SweptVariant(NamedTuple):
    """A variant at one point of its sweep, if it has one."""

    variant: Variant
    point: SweepPoint

    @property
    def names(self) -> tuple[str, str]:
        return self.point.label(), self.variant.name

    @property
    def folder(self) -> str:
        """The folder's name. A swept one ends with a hash, since two slugs may be alike."""
        label = self.point.label()
        digest = hashlib.sha256(label.encode()).hexdigest()[:6]
        return f"{slug(label)}-{digest}" if self.point.values else slug(label)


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
        if "sweep" in values:
            raise ValueError("a sweep goes into a method or a condition, whose rows it makes")
        return _checked(values, forbidden=["seed"])

    @field_validator("methods", "conditions", mode="before")
    @classmethod
    def _gather_settings(cls, tables: Any) -> Any:
        """Move a variant's settings, which the file has beside its name, into `settings`."""
        if not isinstance(tables, list) or not all(isinstance(table, dict) for table in tables):
            raise ValueError("must be tables in double brackets, such as [[methods]]")
        gathered = []
        for table in tables:
            own = {key: value for key, value in table.items() if key in _OWN_KEYS}
            rest = {key: value for key, value in table.items() if key not in (*own, "sweep")}
            settings = _checked(rest, name := str(own.get("name", "")), ["seed", "out"])
            try:
                sweep = read_sweep(table.get("sweep", {}), settings)
            except UserError as error:
                raise ValueError(f"{name}: {error}") from None
            gathered.append(own | {"settings": settings, "sweep": sweep})
        return gathered

    @field_validator("methods", "conditions")
    @classmethod
    def _distinct_folders(cls, variants: tuple[Variant, ...]) -> tuple[Variant, ...]:
        """Refuse names that share a folder, unless they are one name in different conditions."""
        seen: dict[str, list[Variant]] = defaultdict(list)
        for variant in variants:
            for other in seen[slug(variant.name)]:
                ours, theirs = set(variant.only_in), set(other.only_in)
                if other.name != variant.name or not (ours and theirs) or ours & theirs:
                    raise ValueError(f"{other.name!r} and {variant.name!r} would share a folder")
            seen[slug(variant.name)].append(variant)
        return variants

    def plan(
        self,
        overrides: Mapping[str, Any],
        seeds: Sequence[str | int] | None = None,
        methods: Sequence[str] | None = None,
        conditions: Sequence[str] | None = None,
    ) -> Plan:
        """Expand into runs. Later settings win: the file's, method's, condition's, overrides."""
        if seeds is None and "seed" in overrides:
            seeds = [overrides["seed"]]
        all_seeds = dict.fromkeys(Settings.parse({"seed": s}).seed for s in seeds or self.seeds)
        pairs = self._pairs(overrides, methods, conditions, len(all_seeds))
        root = overrides.get("out") or self.settings.get("out") or Path("runs", slug(self.name))
        stored, runs = _stored_rules(root), []
        for method, condition in pairs:
            settings = self._settings_of(method, condition, overrides, stored)
            labels = method.point.label(), condition.point.label()
            points = (method.point, condition.point) if self._has_sweep else ()
            for seed in all_seeds:
                own = settings.but(
                    seed=seed,
                    out=root / condition.folder / method.folder / f"seed-{seed}",
                    wandb_group=settings.wandb_group or root.absolute().name,
                    wandb_name=settings.wandb_name or f"{labels[0]}, {labels[1]}, seed {seed}",
                    wandb_method=settings.wandb_method or labels[0],
                    wandb_condition=settings.wandb_condition or labels[1],
                )
                runs.append(Run(*labels, own, points))
        if len({run.folder for run in runs}) < len(runs):
            raise UserError("two of the runs would share a folder: give them other names")
        for name, text in {(r.method, misleads(r.method, r.settings)): 0 for r in runs}:
            if text and "rule" not in overrides:
                log.warning("warning: method %r is marked in the report: %s", name, text)
        # Seed by seed, so that a half-finished comparison has every row.
        runs.sort(key=lambda run: list(all_seeds).index(run.settings.seed))
        published = {m.name: m.published.model_dump() for m in self.methods if m.published}
        return Plan(root, self.name, tuple(runs), self.note, published)

    @property
    def _has_sweep(self) -> bool:
        return any(variant.sweep for variant in (*self.methods, *self.conditions))

    def _pairs(
        self,
        overrides: Mapping[str, Any],
        methods: Sequence[str] | None,
        conditions: Sequence[str] | None,
        seeds: int,
    ) -> list[tuple[_SweptVariant, _SweptVariant]]:
        """Pair each method with each condition that it runs in."""
        for variants in (self.methods, self.conditions) if self._has_sweep else ():
            check_size(sum(size_of(variant.sweep) for variant in variants))
        every = [choice for condition in self.conditions for choice in condition.points()]
        chosen_conditions = _select("condition", every, conditions)
        chosen = _select("method", [c for method in self.methods for c in method.points()], methods)
        for method in self.methods:
            _select("condition", every, method.only_in)
        if "fault" in overrides:  # it would make the conditions' names untrue
            chosen_conditions = [*Variant(name=" + ".join(overrides["fault"]) or "clean").points()]
        pairs = (
            (method, condition)
            for condition in chosen_conditions
            for method in chosen
            if not method.variant.only_in or {*condition.names} & {*method.variant.only_in}
        )
        most = MOST_RUNS if self._has_sweep else _MOST_RUNS
        if len(found := list(islice(pairs, most + 1))) * seeds > most:
            raise UserError(f"the comparison is over the limit of {most:,} runs")
        if not found:
            raise UserError("none of the chosen methods runs in the chosen conditions")
        return found

    def _settings_of(
        self,
        method: _SweptVariant,
        condition: _SweptVariant,
        overrides: Mapping[str, Any],
        stored: Mapping[str, str],
    ) -> Settings:
        """Merge a run's settings. `stored` has the rule of each method that has run already."""
        label, values = method.point.label(), dict(self.settings)
        own = method.point.applied_to(method.variant.settings)
        later = condition.point.applied_to(condition.variant.settings)
        for choice, above in [(method, later.keys() | overrides), (condition, {*overrides})]:
            for key in above & {key.partition(".")[0] for key in choice.point.values}:
                raise UserError(f"{choice.variant.name!r} sweeps {key}, so it can't be overridden")
        is_by_name = "rule" not in own.keys() | later.keys() | overrides.keys()
        if is_by_name:
            values |= self._rule_from_name(method.variant.name, stored.get(label))
        for layer in (own, later, overrides):
            for key, other in permutations(["batch_size", "chunk_size"]):
                if layer.get(key):
                    values.pop(other, None)
            values |= layer
        settings = Settings.parse(values, label)
        if is_by_name and label not in stored and needs_a_clip(label) and settings.clip is None:
            raise UserError(f"{label} needs a clip, as in clip = 5")
        return settings.with_chunks(settings.chunks or DEFAULT_CHUNKS)

    def _rule_from_name(self, name: str, stored: str | None) -> dict[str, str]:
        """Infer the rule from a name. A folder keeps the one that an earlier release inferred."""
        shared = self.settings.get("rule")
        if rule := rule_named(name):
            if stored and contradicts(name, stored):
                return {"rule": stored}
            adds_nothing = shared and not contradicts(name, shared) and ":" not in rule
            return {} if adds_nothing else {"rule": rule}
        if not shared and hints_at_another_rule(name):
            log.warning("warning: method %r gives no rule, so it runs the medoid", name)
        return {}


def load_comparison(source: str) -> Comparison:
    presets = Path(__file__).parent / "presets"
    path = presets / f"{source}.toml" if source in PRESETS else expanded(source)
    if not path.exists() and not path.suffix:
        raise UserError(f"{unknown('preset', source, PRESETS)} Or give a TOML file.")
    values = {"name": path.stem} | read_toml(path)
    if isinstance(settings := values.get("settings"), dict):
        if "ranks" in settings:  # a flag like the others, to whoever writes the file
            values["ranks"] = settings.pop("ranks")
        values["settings"] = with_code_beside(settings, path)
    for kind in ("methods", "conditions"):
        if isinstance(tables := values.get(kind), list):
            values[kind] = [_anchored(t, path) if isinstance(t, dict) else t for t in tables]
    return Comparison.parse(values, str(path))


def slug(name: str) -> str:
    """Make a folder name that can't leave its parent."""
    text = unicodedata.normalize("NFKC", name).lower()
    words = re.findall(r"(?<![^=\s])-\d[\w.]*|\w+(?:\.\w+)*", text)  # negative numbers, or words
    return "-".join(word.replace("-", "minus") for word in words)[:60] or "unnamed"


def _anchored(table: dict[str, Any], file: Path) -> dict[str, Any]:
    """Resolve the files that a table names, swept or not, beside `file`."""
    if isinstance(sweep := table.get("sweep"), dict):
        for key in (key for key in CODE_KEYS if isinstance(sweep.get(key), list)):
            sweep[key] = [with_code_beside({key: value}, file)[key] for value in sweep[key]]
    return with_code_beside(table, file)


def _stored_rules(folder: Path) -> dict[str, str]:
    with suppress(UserError):
        runs = Plan.load(folder).runs
        return {r.method: r.settings.rule for r in runs if r.folder.record() or r.folder.job()}
    return {}


def _select(
    kind: str, choices: Sequence[_SweptVariant], names: Sequence[str] | None
) -> list[_SweptVariant]:
    known = dict.fromkeys(name for choice in choices for name in choice.names[::-1])
    for name in names or ():
        if name not in known:
            raise UserError(unknown(kind, name, known))
    return [choice for choice in choices if not names or {*choice.names} & {*names}]


def _checked(
    values: Mapping[str, Any], where: str = "", forbidden: Sequence[str] = ()
) -> dict[str, Any]:
    for key in set(forbidden).intersection(values):
        raise ValueError(f"{key} can't be set here, since the comparison sets it for each run")
    for key, value in values.items():
        field = Settings.model_fields.get(key.replace("-", "_"))
        if field and isinstance(value, list) and "tuple" not in str(field.annotation):
            raise ValueError(f"{key} takes one value. To try several, write sweep.{key} = [...]")
    try:
        return Settings.partial(values, where)
    except UserError as error:
        raise ValueError(str(error)) from None
