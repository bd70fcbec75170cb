"""Finding out whether all ranks are at one place, where a collective of ours would be safe.

Where they are not, a collective would hang the job, or be matched with one of the job's own. So
this goes through the group's store, and no rank waits for long.

Meetings are numbered, and each has one verdict, which the first rank to know it writes. The last
to arrive writes that it is held. One that tires of waiting writes how far its job has come. A rank
that finds its own progress there was only late. Any other has missed a turn, and tries the next.
"""

import math
import threading
import time
from collections import Counter, deque
from contextlib import suppress
from functools import partial

import torch
import torch.distributed as dist

from .._compat import all_groups, new_store_client
from .store import StoreClient
from .wire import count_all_collectives, count_collectives, timeout_of

_HELD, _ENDED = "held", "ended"
# So many waits in vain end the meetings, unless they have cost the job under 2% of its time.
_STRIKES, _MOST_SHARE = 3, 0.02
_asked: Counter[str] = Counter()


def next_name(topic: str) -> str:
    """The same on all ranks that have asked as often.

    torchrun's store outlasts a restart, whose count differs between hosts. So a restarted job
    gets these names again, and its meetings end as they did before.
    """
    _asked[topic] += 1
    return f"{dist.get_world_size()}/{topic}/{_asked[topic]}"


class Rendezvous:
    def __init__(self, group: dist.ProcessGroup, device: torch.device, name: str) -> None:
        """`name` is the same on all ranks, and no other rendezvous has it. No collective."""
        self._group, self._device, self._name = group, device, f"dist_medoid/{name}"
        self._client = StoreClient(partial(new_store_client, group))
        self.has_ended = False
        self.missed = 0  # meetings, between the last two that were held. The same on all ranks
        self._number = self._held = 0  # of the latest meeting, and the latest that was held
        self._keys: list[str] = []  # that one's
        self._missed_at: int | None = None
        self._strikes = deque([-math.inf] * _STRIKES, _STRIKES)
        self.part()

    def part(self) -> None:
        """After our own collectives, which on gloo are not as many on each rank."""
        self._parted_at = count_all_collectives()

    def all_are_here(self, patience: float) -> bool:
        """True on all ranks, or on none. It waits for about so many seconds at most."""
        self.has_ended |= self._group not in all_groups()
        count = count_all_collectives()
        is_still_alone = 0 < count == self._missed_at  # some backends count nothing
        if self.has_ended or is_still_alone:
            return False
        patience = min(patience, timeout_of(self._group, self._device) / 4)
        try:
            verdict = self._attend(str(count - self._parted_at), patience)
        except RuntimeError:  # the store has gone with the rank that hosted it, or there is none
            verdict = _ENDED
        self.has_ended, self._missed_at = verdict == _ENDED, None if verdict == _HELD else count
        return verdict == _HELD

    def _attend(self, progress: str, patience: float) -> str:
        deadline, verdict = time.monotonic() + patience, ""
        while verdict not in (_HELD, _ENDED, progress) and (now := time.monotonic()) < deadline:
            self._number += 1
            key = f"{self._name}/{self._number}"
            if now - self._strikes[0] < _STRIKES * patience / _MOST_SHARE:
                self._client.store.compare_set(key, "", _ENDED)
            verdict = self._meet(key, progress, deadline - now)
            # Waiting for a rank that is late now and then costs nothing, since the job would too.
            if verdict != _HELD and (verdict != progress or self._number > self._held + 1):
                self._strikes.append(now)
        return verdict

    def _meet(self, key: str, progress: str, seconds: float) -> str:
        # A GPU's host runs ahead, so it may be here with other collectives queued than the rest.
        arrivals = f"{key}/{count_collectives(self._group) * (self._device.type != 'cpu')}"
        if self._client.store.add(arrivals, 1) == self._group.size():
            verdict: str = self._client.store.compare_set(key, "", _HELD).decode()
        else:
            # Not the store's own time-out, which would write to the job's log.
            timer = threading.Timer(seconds, self._give_up, (key, progress))
            timer.start()
            try:
                verdict = self._client.store.get(key).decode()
            finally:
                timer.cancel()
        if verdict == _HELD:
            for read_by_all in self._keys if self._group.rank() == 0 else ():
                self._client.store.delete_key(read_by_all)
            self.missed = self._number - self._held - 1
            self._held, self._keys = self._number, [key, arrivals]
        return verdict

    def _give_up(self, key: str, progress: str) -> None:
        with suppress(RuntimeError):  # the waiting thread finds out by itself
            new_store_client(self._group).compare_set(key, "", progress)
