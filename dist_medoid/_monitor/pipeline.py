"""The judging side of the monitor: from all ranks' figures to findings. It is pure arithmetic."""

import math
import statistics
from collections.abc import Collection, Mapping, Sequence
from typing import Any, get_args

from .._incident import Kind
from .._kernels.windows import Floats
from .._rules.guard import Guard
from .checks import Checks
from .context import JobContext
from .detectors.base import StepReport
from .findings import ChunkFault, Finding, MostRanksHit
from .health import ChunkHealth, Health
from .step import Step
from .tails import Tails


class Pipeline:
    """Runs the analyses on each step, and merges what they find."""

    def __init__(self, job: JobContext, checks: Checks) -> None:
        self._checks, config, rule = checks, job.config, job.config.resolved_rule
        is_strict = isinstance(rule, Guard) and rule.strict
        self.health = Health(
            [ChunkHealth(*job.members_of(chunk)) for chunk in range(config.chunks)],
            excludes=config.protects and (config.on_suspect == "exclude" or is_strict),
            excludes_devices=config.protects and isinstance(rule, Guard),
        )
        self.tails = Tails()
        self._analyses = {
            each.name: checks.add(each.name, each.analysis(job))
            for each in checks.on
            if each.analysis is not None
        }

    def update(
        self,
        number: int,
        step: Step,
        figures: Floats,
        faulty_ranks: Collection[int] = (),
        *,
        is_joinable: bool = False,
    ) -> list[Finding]:
        """Take in one step. `figures` has the shape (partners, ranks, all probes' widths)."""
        if step._findings is not None and not step.discarded:
            self.tails.add(step._findings.own_norms(step.norms).numpy())
        suspects, found, end = self.health.record(step), list[Finding](), 0
        for each in self._checks.on:
            own = figures[..., end : (end := end + each.width)]
            if (analysis := self._analyses.get(each.name)) is not None:
                report = StepReport(
                    number, own, step, self.health.chunks, suspects, faulty_ranks, is_joinable
                )
                found += self._collect(each.name, analysis.update, report)
        # No single chunk is at fault if most ranks were hit.
        dropped = (MostRanksHit, ChunkFault) if MostRanksHit() in found else ()
        return [each for each in found if not isinstance(each, dropped)]

    def examine(self, name: str, number: int, details: Sequence[Any]) -> list[Finding]:
        """Answer that detector's `DetailsWanted`."""
        return self._collect(name, self._analyses[name].examine, number, details)

    def metrics(self, step: Step, counts: Mapping[str, int]) -> dict[str, float]:
        """A flat dict of finite numbers, for any logger. `counts` has the incidents by kind."""
        found: dict[str, float] = {
            "limited": len({*step.limited, *step.outliers}),
            "non_finite": len(step.non_finite),
            "suspects": len(self.health.suspects),
            "excluded": len(step.excluded),
            **self._checks.metrics(),
        }
        found |= {f"incidents_{kind.replace('-', '_')}": counts[kind] for kind in get_args(Kind)}
        if (tail := self.tails.index()) is not None:
            names = "tail_index", "tail_index_low", "tail_index_high"
            found.update(zip(names, (tail.estimate, *tail.interval), strict=True))
        for name, values in {"norm": step.norms, "gain": step.gains}.items():
            if finite := list(filter(math.isfinite, values.tolist())):
                found |= {f"{name}_median": statistics.median(finite), f"{name}_max": max(finite)}
        return {f"dist_medoid/{key}": float(value) for key, value in found.items()}

    def _collect(self, name: str, method: Any, *arguments: Any) -> list[Finding]:
        return self._checks.attempt(name, lambda: list(method(*arguments))) or []
