"""The medoid as a vote: which devices work out one batch differently from the others.

Healthy GPUs differ too, since their backward adds in no fixed order. So a rank is odd only if it
is far from the medoid against the others' spread, and it is convicted only if it stays the odd
one. If M devices are alike, each is among k odd ones with chance k/M, whatever the noise. A rank
is convicted when its unbroken run of those, over any number of audits, is beyond such chance.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field

import numpy as np

from .traces import ROOM, Comparison, Probe, Trace

Replay = Callable[[], list[Trace]]  # on all ranks, probing every tensor

_ODDS = 1e6  # against a false conviction, each time that some rank is odd
_MOST_REPLAYS, _DISPUTED_REPLAYS = 32, 8
_BLIND = 0.05  # with the usual probe's spread above this, no slight fault could show
GROSS = 0.1


@dataclass(frozen=True)
class Fault:
    ranks: tuple[int, ...]  # several, if they disagree and no majority says which is right
    probe: Probe  # the first that differs
    size: float


@dataclass
class Verdict:
    convictions: dict[int, Fault] = field(default_factory=dict)
    disputes: list[Fault] = field(default_factory=list)
    passed: set[int] = field(default_factory=set)
    is_blind: bool = False


class Jury:
    """Runs on the first rank alone, so that all ranks get one verdict."""

    def __init__(self) -> None:
        self._evidence: dict[int, float] = defaultdict(float)  # 1 is enough
        self._noise: dict[Probe, float] = {}  # spreads that have proved to be no dispute

    def judge(self, first: Sequence[Trace], replay: Replay) -> Verdict:
        verdict, by_hardware = Verdict(), defaultdict(list)
        for rank, trace in enumerate(first):
            by_hardware[trace.hardware].append(rank)
        for ranks in by_hardware.values():
            if len(ranks) > 1:
                self._judge_alike(verdict, ranks, first, replay)
        return verdict

    def _judge_alike(
        self, verdict: Verdict, ranks: list[int], first: Sequence[Trace], replay: Replay
    ) -> None:
        def again() -> list[Trace]:
            traces = replay()
            return [traces[rank] for rank in ranks]

        comparison = Comparison([first[rank] for rank in ranks])
        if odd := {ranks[index] for index in comparison.odd()}:
            verdict.convictions |= self._confirm(comparison, again, ranks)
        elif dispute := self._find_dispute(comparison, again, ranks):
            verdict.disputes.append(dispute)
            return
        if np.median(comparison.spread) > _BLIND:
            verdict.is_blind = True
        else:
            verdict.passed |= {*ranks} - odd - verdict.convictions.keys()

    def _confirm(self, comparison: Comparison, again: Replay, ranks: list[int]) -> dict[int, Fault]:
        """Replays for as long as an unproven rank has been odd in half of them or more."""
        hits, faults = Counter[int](), dict[int, Fault]()
        for replays in range(1, _MOST_REPLAYS + 1):
            onsets = comparison.odd(floor_share=0.1)  # a fault may begin under the floor
            odd = {ranks[index]: next(iter(onsets[index].items())) for index in comparison.odd()}
            faults |= {rank: Fault((rank,), *onset) for rank, onset in odd.items()}
            hits.update(odd.keys())
            self._weigh(odd, ranks)
            doubts = [n for rank, n in hits.items() if 0 < self._evidence[rank] < 1]
            if replays > 1 and 2 * max(doubts, default=0) < replays:
                break
            comparison = Comparison(again())
        return {rank: fault for rank, fault in faults.items() if self._evidence[rank] >= 1}

    def _weigh(self, odd: Collection[int], ranks: list[int]) -> None:
        unproven = [rank for rank in ranks if self._evidence[rank] < 1]
        if count := sum(rank in odd for rank in unproven):
            gain = math.log(len(unproven) / count) / math.log(_ODDS * len(unproven))
            for rank in unproven:
                self._evidence[rank] = self._evidence[rank] + gain if rank in odd else 0

    def _find_dispute(self, first: Comparison, again: Replay, ranks: list[int]) -> Fault | None:
        """With no majority, a spread is noise only if the ranks also differ from themselves."""
        known = np.array([self._noise.get(probe, 0) for probe in first.probes])
        if not (first.spread > np.maximum(ROOM * known, first.floor)).any():
            return None
        base = Comparison(again())
        changes, spread = np.zeros_like(base.gaps), base.spread
        for _ in range(_DISPUTED_REPLAYS):
            changes = np.maximum(changes, base.changes(traces := again()))
            noise = np.sort(changes, axis=0)[(len(ranks) - 1) // 2]
            latest = Comparison(traces)
            spread = np.minimum(spread, latest.spread) if latest.probes == base.probes else spread
            if not (disputed := spread > np.maximum(ROOM * noise, base.floor)).any():
                for probe, level in zip(base.probes, np.minimum(noise, 1).tolist(), strict=True):
                    self._noise[probe] = max(self._noise.get(probe, 0), level)
                return None
        onset = int(disputed.argmax())
        return Fault(tuple(ranks), base.probes[onset], float(spread[onset]))
