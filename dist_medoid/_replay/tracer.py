"""What a replay leaves behind: a few numbers for each operator's inputs, and for its results."""

import zlib
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from .._compat import no_dispatch_modes
from .._kernels.cells import CELLS, bit_cells, value_cells
from .._kernels.windows import Mask
from .._model.batches.forward_state import generator_states
from .._model.batches.rows import Rows
from .._model.tensors import SCALARS, plain_view
from .op_check import OpCheck, OpReading
from .operators import Arguments, OpTraits, rounding_of
from .tensor_journal import storage_of

UNSEEN, OWN = -1, -2  # in place of a producer: a kernel that bypasses the dispatcher; see `own`
_MIXERS = np.random.default_rng(0).integers(1, 1 << 62, CELLS) * 2 + 1


class Site(NamedTuple):
    """One result of one operator, in terms that all ranks share."""

    layer: str
    in_backward: bool
    operator: str  # or for a tensor that is only noted, what it is
    result: int = 0
    occurrence: int = 0


class ResultInfo(NamedTuple):
    """What only its own rank needs to know of a result."""

    producers: tuple[int, ...]  # the records that made its inputs
    rounding: float
    count: int  # type: ignore[assignment]  # of values
    is_determined: bool = False
    is_partial: bool = False  # it wrote a part of a tensor


@dataclass(frozen=True)
class Trace:
    """The summaries of all results of one replay, in order."""

    sites: list[Site]
    forms: NDArray[np.uint32]  # a hash of each result's shape, layout and dtype
    inputs: NDArray[np.int64]  # a hash of their bits
    cells: NDArray[np.float32]  # (sites, CELLS)
    records: list[ResultInfo] = field(default_factory=list)

    def digests(self) -> tuple[int, ...]:
        """Of what was run, of what came out of forward, and of all that came out."""
        forward = self.cells[[not site.in_backward for site in self.sites]]
        return tuple(zlib.crc32(part.tobytes()) for part in (self.forms, forward, self.cells))

    def leading_to(self, *ends: str, through: Mask | bool = True) -> Mask:
        """Which results lead to one of these operators' own, by a path that stays in `through`."""
        found = np.array([site.operator in ends for site in self.sites], np.bool_)
        passable = np.broadcast_to(through, found.shape)
        for index in reversed(range(len(found))):
            if found[index] and passable[index]:
                found[[p for p in self.records[index].producers if p >= 0]] = True
        return np.asarray(found & passable)


class Tracer:
    """Runs a replay's operators and, if it `traces`, summarizes their inputs and results."""

    def __init__(
        self,
        device: torch.device,
        *,
        traces: bool = True,
        examines: Collection[Site] = (),
        finds_nan: bool = False,
        kept_bytes: int = 0,
    ) -> None:
        self._device, self._traces, self._finds_nan = device, traces, finds_nan
        self._examines, self._room = {site._replace(result=0) for site in examines}, kept_bytes
        self.locate = lambda: ("", False)  # gives the layer, and whether it is in backward
        self.rows = Rows()
        self._counts: Counter[tuple[str, bool, str]] = Counter()
        self._producers: dict[int, int] = {}  # by storage
        self._sites: list[Site] = []
        self._forms: list[int] = []
        self._records: list[ResultInfo] = []
        self._given: list[tuple[int, range]] = []  # a hash of its scalars, and where its bits are
        self._bits, self._cells = _Table(device), _Table(device)
        self.readings: dict[Site, OpReading] = {}
        self.op_checks: dict[Site, OpCheck] = {}
        self.kept: dict[Site, Tensor] = {}
        # For each record, which rows are not finite.
        self.non_finite: list[tuple[Rows, Tensor]] = []

    def own(self, tensors: Iterable[Tensor]) -> None:
        """Mark tensors that differ by rank, as FSDP's shards do. They are traced once gathered."""
        self._producers.update(dict.fromkeys(map(storage_of, tensors), OWN))

    def run(
        self, operator: Any, traits: OpTraits, arguments: Arguments, given: list[tuple[str, Tensor]]
    ) -> Any:
        if not self._traces or traits.is_view:
            return operator(*arguments[0], **arguments[1])
        read = [tensor for name, tensor in given if name not in traits.unread]
        producers = self._producers_of(read)
        if traits.is_empty or traits.is_collective or OWN in producers:
            returned = operator(*arguments[0], **arguments[1])
            written = [tensor for name, tensor in given if name in traits.written]
            for storage in map(storage_of, [*written, *traits.results(arguments, returned)]):
                self._producers.pop(storage, None)
                if not traits.is_collective:
                    self._producers[storage] = UNSEEN if traits.is_empty else OWN
            return returned

        draws = traits.draws(arguments)
        inputs = self._note_inputs(read, _scalars_of(arguments, self._device if draws else None))
        first = self._next_site(traits.name)
        op_check = OpCheck(operator, traits, arguments, read) if first in self._examines else None
        returned = operator(*arguments[0], **arguments[1])
        results = traits.results(arguments, returned)
        sites = [first._replace(result=index) for index in range(len(results))]
        roundings = [rounding_of(traits, read, result) for result in results]
        is_determined = traits.is_determined and not draws
        for site, result, rounding in zip(sites, results, roundings, strict=True):
            record = ResultInfo(producers, rounding, result.numel(), is_determined)
            if traits.written and result.nbytes < result.untyped_storage().nbytes():
                earlier = (p for p in self._producers_of([result]) if p >= 0)
                record = record._replace(producers=(*producers, *earlier), is_partial=True)
            self._add(site, record, inputs, result)
            self._producers[storage_of(result)] = len(self._records) - 1
        if op_check is not None:
            self.readings.update(zip(sites, op_check.read(results, roundings), strict=False))
            self.op_checks.update(dict.fromkeys(sites, op_check))
        return returned

    def note(self, what: str, noted: Tensor, layer: str | None = None) -> None:
        """Trace a tensor at the model's edge, so that a change just before it shows."""
        tensor = plain_view(getattr(noted, "_local_tensor", noted))
        if self._traces and tensor is not None and tensor.is_floating_point():
            with no_dispatch_modes(), torch.no_grad():
                site, producers = self._next_site(what, layer), self._producers_of([tensor])
                rounding = max(1.1 * torch.finfo(tensor.dtype).eps, 1e-5)
                record = ResultInfo(producers, rounding, tensor.numel())
                self._add(site, record, self._note_inputs([tensor], 0), tensor)
                self._producers.setdefault(storage_of(tensor), len(self._records) - 1)

    def read(self) -> Trace:
        hashes = self._bits.read(np.int64) @ _MIXERS
        inputs = [hash((scalars, *hashes[s.start : s.stop].tolist())) for scalars, s in self._given]
        forms, cells = np.array(self._forms, np.uint32), self._cells.read(np.float32)
        cells = np.where(np.isnan(cells), np.float32(np.nan), cells)  # NaN's bits may differ
        return Trace(self._sites, forms, np.array(inputs, np.int64), cells, self._records)

    def _producers_of(self, tensors: Sequence[Tensor]) -> tuple[int, ...]:
        found = (self._producers.get(storage_of(tensor)) for tensor in tensors)
        return tuple(producer for producer in found if producer is not None)

    def _note_inputs(self, tensors: Sequence[Tensor], scalars: int) -> tuple[int, range]:
        start = self._bits.count
        for tensor in tensors:
            self._bits.add(bit_cells(tensor))
        layouts = [(*tensor.shape, *tensor.stride()) for tensor in tensors]
        return hash((scalars, *layouts)), range(start, self._bits.count)

    def _next_site(self, operator: str, layer: str | None = None) -> Site:
        located, in_backward = self.locate()
        place = located if layer is None else layer, in_backward, operator
        self._counts[place] += 1
        return Site(*place, 0, self._counts[place] - 1)

    def _add(
        self, site: Site, record: ResultInfo, inputs: tuple[int, range], result: Tensor
    ) -> None:
        self._sites.append(site)
        self._records.append(record)
        self._given.append(inputs)
        self._forms.append(zlib.crc32(f"{result.shape}{result.stride()}{result.dtype}".encode()))
        self._cells.add(value_cells(result))
        if record.is_determined and 0 < result.nbytes <= self._room:
            self._room -= result.nbytes
            self.kept[site] = result.detach().to("cpu", non_blocking=True, copy=True)
        if self._finds_nan:
            rows = self.rows if self.rows.run_through(result) else Rows()
            flags = _non_finite_rows(result, rows.count or 1, site.in_backward)
            self.non_finite.append((rows, flags))


class _Table:
    """Collects rows on the device, and stacks them now and then, since each has a least size."""

    def __init__(self, device: torch.device) -> None:
        self._device, self.count = device, 0
        self._rows: list[Tensor] = []
        self._blocks: list[Tensor] = []

    def add(self, row: Tensor) -> None:
        self._rows.append(row if row.device == self._device else row.to(self._device))
        self.count += 1
        if len(self._rows) == 1024:
            self._blocks.append(torch.stack(self._rows))
            self._rows = []

    def read(self, dtype: Any) -> Any:
        blocks = [*self._blocks, torch.stack(self._rows)] if self._rows else self._blocks
        arrays = [block.cpu().numpy().astype(dtype) for block in blocks]
        return np.concatenate(arrays or [np.empty((0, CELLS), dtype)])


def _scalars_of(arguments: Arguments, draws_on: torch.device | None) -> int:
    """A hash of the scalar arguments, and of the generators' state if the operator draws."""
    values = (*arguments[0], *arguments[1].values())
    items = (i for v in values for i in (v if isinstance(v, list | tuple) else (v,)))
    total = zlib.crc32(repr([item for item in items if type(item) in SCALARS]).encode())
    if draws_on is None:
        return total
    states = [v.get_state() for v in values if isinstance(v, torch.Generator)]
    states += generator_states(draws_on)
    return zlib.crc32(torch.cat(states).numpy().tobytes(), total)


def _non_finite_rows(values: Tensor, rows: int, in_backward: bool) -> Tensor:
    if not values.is_floating_point() or values.itemsize == 1 or not values.numel():
        return torch.zeros(1, dtype=torch.bool, device="cpu")
    least, most = values.detach().reshape(rows, -1).aminmax(dim=1)
    is_sound = most < np.inf  # in forward, a mask may hold -inf
    return ~(is_sound & (least > -np.inf) if in_backward else is_sound)
