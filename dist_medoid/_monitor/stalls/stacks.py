"""Where a rank's training thread is, and from all ranks' places, whom the job is waiting for."""

import sys
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from types import FrameType
from typing import NamedTuple

from ..._model.info import Place
from ..._text import list_rows

_WAITS_IN = ("torch.distributed", "torch.nn.parallel", "dist_medoid._exchanges")
_SAVES_IN = ("torch.distributed.checkpoint", "torch.distributed.elastic")
_LIBRARIES = {*sys.stdlib_module_names, "torch", "numpy", "dist_medoid"}
_INSTALLED = {"site-packages", "dist-packages"}  # by name, since environments may be layered
_WRAPPERS = {"wrapper", "wrapped_fn", "inner"}
_MOST_NAMED = 3


class StackSample(NamedTuple):
    line: str  # of the user's code
    call: str  # into torch, from there
    is_in_collective: bool
    backwards: int  # that it has begun to reduce
    collectives: int  # that it has queued; 0 where the stack shows a wait
    still_seconds: float = 0

    @property
    def text(self) -> str:
        function, _, line = self.line.partition(" ")
        return f"{self.call if self.is_in_collective and self.call else function} {line}"


class Stall(NamedTuple):
    ranks: tuple[int, ...]  # that are waited for
    topic: str  # the same for a wait that recurs
    text: str
    seconds: float  # that the others have waited, at least


def locate(frame: FrameType | None) -> tuple[str, str, bool]:
    """The user's own line before a framework's, the call into torch, and whether that waits."""
    frames = []
    while frame is not None:
        frames.append(frame)
        frame = frame.f_back
    homes = [str(frame.f_globals.get("__name__")) for frame in frames]
    outside = [i for i, home in enumerate(homes) if home.partition(".")[0] not in _LIBRARIES]
    outside = outside or [i for i, home in enumerate(homes) if home.startswith("dist_medoid._app")]
    if not outside:
        return "? (?)", "", False
    folders = {i: Path(frames[i].f_code.co_filename).parts for i in outside}
    own = next((i for i in outside if _INSTALLED.isdisjoint(folders[i])), outside[0])
    code = frames[own].f_code
    line = f"{code.co_name} ({Path(code.co_filename).name}:{frames[own].f_lineno})"
    # A framework's call into us is a hook, whose name the user has never seen.
    is_hook = own > outside[0] and any(h.startswith("dist_medoid") for h in homes[: outside[0]])
    calls = [_name_of(frames[i], homes[i]) for i in range(own if is_hook else outside[0])]
    call = next((n for n in calls[::-1] if n[0] not in "_<" and n not in _WRAPPERS), "")
    innermost = next(h for h in homes if h.partition(".")[0] not in sys.stdlib_module_names)
    return line, call, innermost.startswith(_WAITS_IN) and not innermost.startswith(_SAVES_IN)


def _name_of(frame: FrameType, home: str) -> str:
    """As the user called it. torch runs an optimizer's hooks, and so ours, from a wrapper."""
    name = frame.f_code.co_name
    return "step" if (home, name) == ("torch.optim.optimizer", "wrapper") else name


def find(
    answers: Mapping[int, StackSample], places: Sequence[Place], patience: float
) -> Stall | None:
    """Nothing, unless some rank has been waiting for others: all may be saving, or evaluating."""
    fewest = min(answer.collectives for answer in answers.values())
    silent = [rank for rank in range(len(places)) if rank not in answers]
    # On a GPU, the host may wait for a collective at any line.
    waiting = {
        rank: answer
        for rank, answer in answers.items()
        if answer.is_in_collective or answer.collectives > fewest or (silent and answer.collectives)
    }
    seconds = min((answer.still_seconds for answer in waiting.values()), default=0)
    if seconds < 0.9 * patience:
        return None
    most = max(answer.backwards for answer in waiting.values())
    odd = silent or [rank for rank in answers if rank not in waiting]
    odd = odd or [rank for rank, answer in answers.items() if answer.backwards < most]
    (usual, count), *_ = Counter(a.text for r, a in waiting.items() if r not in odd).most_common(1)
    if not odd and 2 * count > len(answers):
        odd = [rank for rank, answer in answers.items() if answer.text != usual]
    if not odd:
        others = sorted({answer.text for answer in answers.values()} - {usual})
        where = " or in ".join([usual, *others[:_MOST_NAMED]])
        return Stall((), where, f"All ranks wait in {where}, and none is behind.", seconds)

    def describe(rank: int) -> str:
        name = "rank {} on {}".format(*places[rank])
        if rank not in answers:
            return f"{name}, which does not answer"
        behind = most - answers[rank].backwards
        is_behind = behind > 0 and rank in waiting
        fewer = f"has run {behind} backward(s) fewer, and " * is_behind
        return f"{name}, which {fewer}is in {answers[rank].text}"

    named = "; and for ".join(map(describe, odd[:_MOST_NAMED]))
    rest = [places[rank][0] for rank in odd[_MOST_NAMED:]]
    named += f"; and for {list_rows(rest, 'rank')}" * bool(rest)
    count = len(waiting.keys() - {*odd})
    who = f"{count} ranks wait" if count > 1 else "1 rank waits"
    return Stall(tuple(odd), named, f"{who} in {usual} for {named}.", seconds)
