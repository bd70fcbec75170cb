"""From all ranks' samples to whom the job is waiting for. It runs inside a job and outside."""

from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple

from .._text import list_rows
from .sample import StackSample

Samples = Mapping[int, StackSample]  # of the ranks that answer
_MOST_NAMED = 3
_WORK = "loading", "work between steps", "forward", "backward"  # by phase


class Stall(NamedTuple):
    """A wait, and who is behind it."""

    ranks: tuple[int, ...]  # that are waited for, if that can be told
    text: str
    seconds: float  # that the others have waited, at least


def find_stall(
    samples: Samples, hosts: Mapping[int, str], patience: float, unseen: Collection[int] = ()
) -> Stall | None:
    """The stall, once nothing has moved for `patience` seconds on the ranks that wait.

    `hosts` has the ranks that should answer, and `unseen` those that we have no way of asking.
    """
    waiting = [sample for sample in samples.values() if sample.is_waiting]
    seconds = min((sample.still_seconds for sample in waiting or samples.values()), default=0)
    if seconds < 0.9 * patience:
        return None
    if waiting:
        return describe_wait(samples, hosts, unseen)._replace(seconds=seconds)
    if unseen or len(samples) < len(hosts):
        return Stall((), f"{_count(samples)} stood still: {describe_places(samples)}.", seconds)
    where = describe_places(samples)
    return Stall((), f"All ranks stand still, and none waits for another: {where}.", seconds)


def describe_wait(
    samples: Samples, hosts: Mapping[int, str], unseen: Collection[int] = (), verb: str = ""
) -> Stall:
    """Who waits where, and for whom. Some rank must be waiting. `verb` stands for "wait in"."""
    waiting = {rank: sample for rank, sample in samples.items() if sample.is_waiting}
    odd = _find_odd(samples, waiting, [rank for rank in hosts if rank not in samples])
    rest = {rank: sample for rank, sample in waiting.items() if rank not in odd}
    ((usual, count),) = Counter(map(_place_of, rest.values())).most_common(1)
    seen = f"{_count(rest)} {verb or ('wait in' if len(rest) > 1 else 'waits in')} {usual}"
    if odd:
        named = [f"rank {r} on {hosts[r]}, which {what}" for r, what in odd.items()]
        named[_MOST_NAMED:] = filter(None, [list_rows(list(odd)[_MOST_NAMED:], "rank")])
        return Stall(
            tuple(odd), f"{seen}{', waiting' if verb else ''} for {'; and for '.join(named)}.", 0
        )
    if len({_operations_of(each) for each in rest.values()}) > 1 or (
        count < len(rest) and not any(each.pending for each in rest.values())
    ):
        return Stall(
            (), f"The ranks {verb or 'are in'} different collectives: {describe_places(rest)}.", 0
        )
    if unseen:
        return Stall((), f"{seen}, maybe for {list_rows(sorted(unseen), 'rank')}, unseen here.", 0)
    if others := {rank: sample for rank, sample in samples.items() if rank not in rest}:
        return Stall((), f"{seen}, with {describe_places(others)}.", 0)
    return Stall((), f"{seen}, and none is behind, which points at a link or a device.", 0)


def describe_places(samples: Samples) -> str:
    """Each place once, with the ranks that are in it, and how they lag."""
    by_place = defaultdict(list)
    for rank, sample in sorted(samples.items()):
        by_place[_lag_of(sample, samples.values()), _place_of(sample)].append(rank)
    return "; ".join(
        f"{list_rows(ranks, 'rank')} in {place}" + (f", having run {lag}" if lag else "")
        for (lag, place), ranks in list(by_place.items())[: _MOST_NAMED + 1]
    )


def _find_odd(samples: Samples, waiting: Samples, silent: Collection[int]) -> dict[int, str]:
    """The ranks that hold the others up, each with what it does. The surest sign goes first."""

    def doing(ranks: Collection[int]) -> dict[int, str]:
        return {rank: _doing(samples[rank], waiting.values()) for rank in sorted(ranks)}

    awaited: dict[str, int] = {}
    for group, (number, _) in (item for s in waiting.values() for item in s.pending.items()):
        awaited[group] = max(number, awaited.get(group, 0))
    is_known = bool(awaited) and all(
        s.pending or not s.location.is_in_collective for s in waiting.values()
    )

    def is_late(sample: StackSample) -> bool:
        if not (is_known and sample.started):
            return not sample.is_waiting
        return not sample.pending and any(sample.started.get(g, n) < n for g, n in awaited.items())

    late = [rank for rank, sample in samples.items() if is_late(sample)]
    if late:  # before the silent ones, since a rank that waits in a kernel's launch holds the GIL
        return doing(late)
    if silent:
        return dict.fromkeys(silent, "does not answer")
    if differing := _minority(waiting, _operations_of, within=lambda s: _groups_of(s, awaited)):
        return doing(differing)
    on_devices = {rank: tuple(s.device) for rank, s in waiting.items() if s.device}
    first = min(on_devices.values(), default=(0, 0))
    behind = [rank for rank, mark in on_devices.items() if mark == first]
    if behind and 2 * len(behind) <= len(on_devices):
        return dict.fromkeys(behind, f"has a device that is still in its {_WORK[first[1]]}")
    most = max(sample.backwards for sample in waiting.values())
    lagging = [rank for rank, sample in waiting.items() if sample.backwards < most]
    if on_devices:  # a host runs ahead of its device, so its counts and its line show nothing
        return {}
    return doing(lagging or _minority(waiting, _place_of, within=lambda _: ()))


def _minority(
    samples: Samples, key: Callable[[StackSample], object], within: Callable[[StackSample], object]
) -> list[int]:
    """The ranks whose `key` is not that of most of those with the same `within`."""
    peers: dict[object, dict[int, object]] = defaultdict(dict)
    for rank, sample in samples.items():
        peers[within(sample)][rank] = key(sample)
    found = []
    for keys in peers.values():
        ((usual, count),) = Counter(keys.values()).most_common(1)
        found += [rank for rank, own in keys.items() if own != usual and 2 * count > len(keys)]
    return found


def _groups_of(sample: StackSample, awaited: Collection[str]) -> frozenset[str]:
    return frozenset(group for group in sample.started if group in awaited)


def _operations_of(sample: StackSample) -> tuple[str, ...]:
    return tuple(operation for _, (_, operation) in sorted(sample.pending.items()))


def _place_of(sample: StackSample) -> str:
    location = sample.location
    if location.is_in_collective or location.call == "backward":
        return str(location._replace(is_in_collective=True))
    if not sample.pending:
        return f"its loader, in {location}" if location.is_in_loader else str(location)
    return f"{_operations_of(sample)[0]}, from {location}"


def _lag_of(sample: StackSample, others: Collection[StackSample]) -> str:
    if (fewer := max(other.backwards for other in others) - sample.backwards) > 0:
        return f"{fewer} backward(s) fewer"
    fewer = max(other.forwards for other in others) - sample.forwards
    return f"{fewer} forward(s) fewer" if fewer > 0 else ""


def _doing(sample: StackSample, waiting: Collection[StackSample]) -> str:
    if not sample.stack:
        return "is still running"
    if sample.location.is_in_loader and not sample.pending:
        return f"waits for its loader, in {sample.location}"
    if sample.device and not sample.pending:
        return (
            f"is in {sample.location}, with a device that is still in its {_WORK[sample.device[1]]}"
        )
    lag = _lag_of(sample, waiting) if sample.is_waiting else ""
    return (f"has run {lag}, and " if lag else "") + f"is in {_place_of(sample)}"


def _count(ranks: Collection[int]) -> str:
    return f"{len(ranks)} ranks" if len(ranks) > 1 else "1 rank"
