"""Naming the rank that keeps standing out, so that masking it does not hide it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..step import ChunkStatus, Step
from .evidence import INTERMITTENT, NORM_RATIO, SIGNS, Attribution, Evidence, Floats, Mask, median
from .overflows import Overflows

# Beside the sequential tests, a chunk is suspect once flagged in 15 of 20 steps.
WINDOW, THRESHOLD = 20, 15
STEPS_BETWEEN_WARNINGS = 1000
_SEEN = {
    "non-finite": "non-finite",
    "larger": "larger than the others'",
    "smaller": "smaller than the others'",
    "zero": "all zero, and so smaller than the others'",
    "opposed": "opposed to the others' in direction",
    "distant": "distant from the others'",
}


@dataclass
class ChunkHealth:
    """Where one chunk is computed, how often it stood out, and what it is suspected of."""

    ranks: tuple[int, ...]
    hosts: tuple[str, ...]
    chosen: int = 0
    non_finite: int = 0
    outlier: int = 0
    limited: int = 0
    signs: tuple[str, ...] = ()
    excluded: bool = False

    @property
    def suspect(self) -> bool:
        return bool(self.signs)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({key: value for key, value in state.items() if key[0] != "_"})
        if sum(state.get("_recent", ())) >= THRESHOLD:  # a pickle of format 1
            self.signs = ("distant",)


@dataclass(frozen=True)
class Suspicions:
    """What the past steps say of the chunks. The same on every rank."""

    excluded: tuple[int, ...] = ()
    opposed: tuple[int, ...] = ()  # suspects that pull against the others
    small: tuple[int, ...] = ()  # suspects that would win by being small
    overflowing: tuple[int, ...] = ()  # again and again
    broken: tuple[int, ...] = ()  # non-finite at any loss scale
    last_chosen: tuple[int, ...] = ()  # for each chunk, on which step


class Health:
    """Every rank records the same steps, and so names and excludes the same chunks."""

    def __init__(
        self, chunks: Sequence[ChunkHealth], *, excludes: bool, excludes_devices: bool = False
    ) -> None:
        self.chunks, self._excludes = list(chunks), excludes
        self._excludes_devices = excludes or excludes_devices
        self.clear()

    def clear(self) -> None:
        """Forget the past."""
        self.chunks = chunks = [ChunkHealth(chunk.ranks, chunk.hosts) for chunk in self.chunks]
        self._convicted: dict[int, str] = {}  # with what the audit saw
        self.overflows = Overflows()
        self.excluded: tuple[int, ...] = ()
        self.suspects: list[int] = []
        self._evidence, self._attribution = Evidence(len(chunks)), Attribution(len(chunks))
        self._recent = np.zeros((WINDOW, len(chunks)), np.bool_)
        self.agreement = np.zeros(len(chunks))  # with the others' direction, of late
        self._last_flag = ["distant"] * len(chunks)
        self._last_chosen = [0] * len(chunks)
        self._quiet_until = [0] * len(chunks)

    def record(self, step: Step) -> dict[int, str]:
        """Count one step. Returns the chunks that it has made suspects, with what was seen."""
        if (stats := step._findings) is None:
            return {}
        statuses = np.frombuffer(bytes(step._verdicts), np.uint8)  # np.array is slow on enums
        norms = stats.own_norms(step.norms).numpy()
        finite, outliers = statuses <= ChunkStatus.OUTLIER, statuses == ChunkStatus.OUTLIER
        flagged = statuses == ChunkStatus.NON_FINITE
        if stats.loss_scale:
            witnesses = int(np.count_nonzero(finite & (norms > 0)))
            self.overflows.record(_indices(flagged), witnesses, stats.loss_scale)
        if step.selected is None:  # no minority to blame: the model or the loss scale is at fault
            return {}
        self.chunks[step.selected].chosen += 1
        self._last_chosen[step.selected] = max(self._last_chosen) + 1
        for index in step.limited:
            self.chunks[index].limited += 1
        for index in _indices(flagged):
            self.chunks[index].non_finite += 1
            self._last_flag[index] = "non-finite"
            # An overflow is no evidence, until a lower scale has failed to cure it.
            flagged[index] = not stats.loss_scale or index in self.overflows.broken
        if outliers.any():
            larger = norms > NORM_RATIO * median(norms[finite & (norms > 0)])
            for index in _indices(outliers):
                self.chunks[index].outlier += 1
                self._last_flag[index] = "larger" if larger[index] else "distant"
            # A guard can limit most chunks at once, which is none's fault.
            if outliers.sum() <= max((finite.sum() - 1) // 2, finite.sum() == 2):
                flagged |= outliers
        if step._errors:
            self._attribution.add(norms, np.array(step._errors))
        before = self.suspects
        self.observe(norms, stats.agreement.numpy(), finite=finite, flagged=flagged)
        return {i: self._describe_signs(i) for i in self.suspects if i not in before}

    def observe(self, norms: Floats, agreement: Floats, *, finite: Mask, flagged: Mask) -> None:
        """Add one step to the sequential tests, and judge the chunks afresh."""
        self._recent = np.concatenate([self._recent[1:], flagged[None]])
        self.agreement += (agreement - self.agreement) / WINDOW
        self._evidence.add(norms, agreement, finite=finite, flagged=flagged)
        self._judge()

    def convict(self, chunks: dict[int, str]) -> None:
        """These are now all the chunks whose device has been convicted."""
        for index in chunks.keys() - self._convicted.keys():
            self._quiet_until[index] = 0
        self._convicted = chunks
        self._judge()

    def suspicions(self) -> Suspicions:
        opposed, small = (
            tuple(index for index in self.suspects if sign in self.chunks[index].signs)
            for sign in ("opposed", "smaller")
        )
        # One that only agrees less, as a chunk with far more tokens does, pulls the same way.
        opposed = tuple(index for index in opposed if self.agreement[index] <= 0)
        overflowing, broken = self.overflows.persistent, self.overflows.broken
        return Suspicions(
            self.excluded, opposed, small, overflowing, broken, tuple(self._last_chosen)
        )

    def name_suspects(self, steps: int, vouched_step: int, *, repeat: bool) -> str:
        """A message about the suspects; without `repeat`, about those not named lately."""
        due = [index for index in self.suspects if repeat or steps >= self._quiet_until[index]]
        for index in due:
            self._quiet_until[index] = steps + STEPS_BETWEEN_WARNINGS
        if not due:
            return ""
        advice = (
            "Check its device, data and labels. Ranks may also differ by design: in tokens or "
            "samples a batch, in loss weights, or in the classes or tasks that they hold. Then "
            "on_suspect 'ignore' ends this message. Where rule 'guard' acts, it loses such a "
            "rank's data on the steps when its gradient is over the limit."
        )
        if len(self.chunks) == 2:
            advice = f"Of two chunks, either may be the odd one. {advice}"
        if self._convicted.keys() >= set(due):
            passed = f"All devices last passed an audit at step {vouched_step:,}."
            advice = "Leave that host out, and go back to a checkpoint from before the fault. "
            advice += passed if vouched_step else "No earlier audit vouches for any step."
        return "\n".join([*(self._describe(index, steps) for index in due), advice])

    def _describe_signs(self, index: int) -> str:
        signs = self.chunks[index].signs
        seen = " and ".join(_SEEN[sign] for sign in signs if sign in _SEEN)
        how = ", in an intermittent way" if "intermittent" in signs else ""
        return f"its gradient is {seen}{how}"

    def save(self) -> list[dict[str, Any]]:
        return [
            {
                "chosen": chunk.chosen,
                "non_finite": chunk.non_finite,
                "outlier": chunk.outlier,
                "limited": chunk.limited,
                "excluded": chunk.excluded,
                "recent": self._recent[:, index].tolist(),
                "last_chosen": self._last_chosen[index],
                "last_flag": self._last_flag[index],
                "evidence": self._evidence.save(index),
            }
            for index, chunk in enumerate(self.chunks)
        ]

    def load(self, states: Sequence[dict[str, Any]]) -> None:
        """Format 1 has the first three counts and `recent`, which may be short."""
        self._evidence, self._convicted = Evidence(len(self.chunks)), {}
        self._quiet_until = [0] * len(self.chunks)
        for index, (chunk, state) in enumerate(zip(self.chunks, states, strict=True)):
            chunk.chosen, chunk.non_finite = state["chosen"], state["non_finite"]
            chunk.outlier, chunk.limited = state["outlier"], state.get("limited", 0)
            chunk.excluded = state.get("excluded", False)
            self._recent[:, index] = ([False] * WINDOW + state["recent"])[-WINDOW:]
            self._last_chosen[index] = state.get("last_chosen", 0)
            mostly = "non-finite" if chunk.non_finite > chunk.outlier else "distant"
            self._last_flag[index] = state.get("last_flag", mostly)
            if "evidence" in state:
                self._evidence.load(index, state["evidence"])
        self.suspects = list(range(len(self.chunks)))  # so that all are judged afresh
        self._judge()

    def _describe(self, index: int, steps: int) -> str:
        chunk = self.chunks[index]
        if index in self._convicted:
            text = f"{name_of(chunk, index)} has failed an audit: {self._convicted[index]}."
            left_out = " It is left out until the job restarts." if chunk.excluded else ""
            return f"{text} The cause is the device.{left_out}"
        seen = self._describe_signs(index)
        odd = {"over the limit": chunk.limited} if chunk.limited else {"an outlier": chunk.outlier}
        counts = {"non-finite": chunk.non_finite, **odd}
        tally = " and ".join(f"{what} {count} times" for what, count in counts.items() if count)
        if tally:
            seen += f"; in {steps} steps it was {tally}"
        text = f"{name_of(chunk, index)} keeps standing out: {seen}."
        if {"larger", "smaller"}.intersection(chunk.signs):
            text += self._attribution.explain(index)
        if chunk.excluded:
            return f"{text} It is left out until it recovers."
        if "smaller" in chunk.signs:
            return f"{text} A rule that would pick it for that passes over it."
        return text

    def _judge(self) -> None:
        flags = self._recent.sum(0)
        persistent = flags >= THRESHOLD
        if persistent.any():
            # Where heavy tails flag every chunk often, one will have a long run by chance.
            others_are_calm = np.sort(flags)[(len(flags) - 1) // 2] <= 1
            persistent &= others_are_calm or np.array(self._last_flag) == "non-finite"
        statistical = _indices(persistent | self._evidence.proven.any(0))
        before, self.suspects = self.suspects, sorted({*statistical, *self._convicted})
        if not before and not self.suspects:
            return
        strength = self._evidence.strength
        for index in before:
            self.chunks[index].signs = ()
        for index in self.suspects:
            likely = self._evidence.proven[:, index] | (strength[:, index] > 1 / 2)
            signs = [SIGNS[sign] for sign in _indices(likely[:INTERMITTENT])]
            if persistent[index]:
                signs.append(self._last_flag[index])
            elif self._evidence.proven[INTERMITTENT, index]:
                signs += [self._last_flag[index], "intermittent"]
            if index in self._convicted:
                signs = ["device", *signs] if index in statistical else ["device"]
            self.chunks[index].signs = tuple(dict.fromkeys(signs))

        # Convicted devices go first. Then those that are out stay out, and the likeliest of the
        # others join them while under half.
        convicted = self._convicted if self._excludes_devices else {}
        queue = sorted(
            self.suspects if self._excludes else convicted,
            key=lambda i: (i not in convicted, not self.chunks[i].excluded, -strength[:, i].sum()),
        )
        self.excluded = tuple(sorted(queue[: (len(self.chunks) - 1) // 2]))
        for index in {*before, *self.suspects}:
            self.chunks[index].excluded = index in self.excluded


def name_of(chunk: ChunkHealth, index: int) -> str:
    first, last = chunk.ranks[0], chunk.ranks[-1]
    ranks = f"rank {first}" if first == last else f"ranks {first}-{last}"
    if last - first >= len(chunk.ranks):
        ranks = f"ranks {', '.join(map(str, chunk.ranks))}"
    return f"{ranks} on {', '.join(chunk.hosts)} (chunk {index})"


def _indices(mask: Mask) -> list[int]:
    return list(mask.nonzero()[0].tolist())
