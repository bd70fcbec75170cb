"""The adapter that only records: it runs the probes, and leaves their figures in the rank's record.

It starts no collective, waits for no rank and no device, and lets none of its errors out. A step
ends when a backward that DDP has reduced does, and else when the model's optimizer steps.
"""

import base64
import copy
import hashlib
import math
import os
import statistics
from collections import Counter, deque
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import asdict, dataclass, field
from functools import partial, wraps
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel
from torch.optim import Optimizer

from .._compat import after_this_backward, backward_id, is_capturing, is_in_backward
from .._config import Config
from .._exchanges.base import Layout
from .._exchanges.coordinator import is_from_a_handler, reason_for
from .._exchanges.wire import Download, Wire, count_collectives
from .._files import keep_newest
from .._incident import Incident
from .._kernels.checksum import bytes_of, checksum
from .._kernels.gpu import figures_device
from .._model.batches.recorder import BatchRecorder, Forward, batch_of
from .._model.calls import CallHooks
from .._model.hooks import Hook, uncompiled, weakly
from .._model.info import device_of
from .._model.tensors import size_of, tensors_in
from .._monitor.checks import Checks
from .._monitor.context import JobContext, Progress, RankContext
from .._monitor.detectors import DETECTORS
from .._monitor.exceptions import DriftWarning
from .._monitor.findings import Finding, Notice, Pending, Publication
from .._monitor.probes import Probes
from .._monitor.timer import PhaseTimer
from .._notices import is_strict
from .._record import BACKWARD, FORWARD
from .._record.writer import Line, RecordWriter
from .._reducers.agreement import SignAgreement
from .any_model import GradientMeter, OptimizerRounds, inspect, is_whole, trained_leaves
from .refusals import describe

_LARGE, _USUAL_STEPS = 2, 50  # a batch is kept if its norm is so many times the recent median
_MOST_BATCHES, _MOST_BATCH_BYTES = 32, 256 << 20


@dataclass(frozen=True)
class Parallelism:
    """How a model is spread over the ranks, as far as one rank can tell."""

    how: str  # a phrase, such as "under DDP"
    peers: Sequence[int] | None = None  # whose gradients stand for the same weights, if known
    has_copies: bool | None = None  # whether several of them hold the same values, if known
    known: dict[str, Any] = field(default_factory=dict)  # parts of its `ModelInfo`


def _harmless(method: Callable[..., None]) -> Callable[..., None]:
    """An error ends the recording of this model, and the record says so."""

    @wraps(method)
    def guarded(self: "RecordedModel", *arguments: Any) -> None:
        try:
            if not (self.is_closed or is_capturing()):
                method(self, *arguments)
        except Exception as error:
            if is_strict() or is_from_a_handler(error):
                raise
            reason = reason_for(error, self.model.place[0])
            _emit(self._record, Notice(f"watching has ended after an error ({reason})."))
            self.close()

    return guarded


class RecordedModel:
    """Unless it `measures`, it only notes how far the job is, and where its time goes."""

    def __init__(
        self,
        record: RecordWriter,
        called: nn.Module,
        parallelism: Parallelism,
        options: dict[str, Any],
        scaler: Callable[[], Any],
        *,
        measures: bool,
        steps: int,
    ) -> None:
        self._record, self._scaler, self.is_closed = record, scaler, False
        self._earlier = max(record.steps - steps, 0)  # the steps of the models before this one
        self.parallelism, self.undo, self.progress = parallelism, ExitStack(), Progress(steps)
        self._device = device = figures_device(device_of(called))
        self.model = model = inspect(called, wire := Wire(None, device), **parallelism.known)
        is_ddp = isinstance(called, DistributedDataParallel)
        self._group = called.process_group if is_ddp else None
        hidden = {"stalls": "outside", **model.hidden}
        if is_ddp:
            hidden.pop("unreduced")
        if not measures:
            hidden = {each.name: "-" for each in DETECTORS if each.name != "stragglers"}
        config = Config(
            2, "guard" if measures else "medoid", skip_checks=options.get("skip_checks", ())
        )
        has_copies = is_whole(called) if parallelism.has_copies is None else parallelism.has_copies
        # As if there were two ranks, since only the reader knows how many it can compare.
        job = JobContext(config, [[model.place]] * 2, model.names, has_copies, hidden)
        self._keeps_batches = measures and bool(options.get("incidents"))
        self.timer, self._batches = PhaseTimer(device), BatchRecorder(model, for_replays=False)
        rank = RankContext(
            model, device, self.progress, self._batches, self.timer, partial(_emit, record)
        )
        self._checks = Checks(job, self.progress, model.place[0])
        self._probes = Probes(job, rank, self._checks, keeps_batches=self._keeps_batches)
        sizes = list(map(size_of, trained_leaves(called).values()))
        self._signs = SignAgreement(wire, Layout(1, 1), sizes, is_brief=True)
        self._metering = self.undo.enter_context(ExitStack())
        self._meter = GradientMeter(model, self._signs, self._metering) if measures else None
        self._rounds = OptimizerRounds(model)
        self._line: Line = {
            "kind": "model",
            "id": f"{id(self):x}{len(record.headers)}",
            "title": describe(called),
            "how": parallelism.how,
            "peers": parallelism.peers,
            "has_copies": has_copies,
            "names": model.names,
            "sizes": sizes,
            "hidden": hidden,
            "widths": {each.name: each.width for each in self._checks.on},
            "measures": measures,
        }
        self._unread: deque[tuple[Download, Line, list[Forward]]] = deque(maxlen=64)
        self._norms: deque[float] = deque(maxlen=_USUAL_STEPS)
        self._shapes: Counter[tuple[int, ...]] = Counter()
        self._backward, self._has_run, self._is_joinable = -1, False, False
        self._is_running = self._has_backward_ended_one = False
        self._collectives = count_collectives(self._group)
        self._hook(called, essential=parallelism.how in ("under DDP", "under FSDP2"))

    def _hook(self, called: nn.Module, *, essential: bool) -> None:
        """A wrapper breaks a compiled graph anyway. Another break could change the job's bits."""
        self._calls = CallHooks(
            self.model, weakly(self._on_event), self._probes.errors, essential=False
        )
        self._calls.hook([called], essential=essential, stays=True)
        hook = Hook(self._before_any_forward, essential=essential, with_no_grad=True, stays=True)
        self.undo.enter_context(
            called.register_forward_pre_hook(hook, prepend=True, with_kwargs=True)
        )

    def close(self) -> None:
        """Write down what is known, and record no more of this model."""
        if not self.is_closed:
            self.is_closed = True
            with suppress(Exception):
                self._read_steps()
                self._checks.close()
                self._note_coverage()
            self._calls.unhook()
            self.undo.close()

    def stop_measuring(self) -> None:
        """Leave the checks to the job's own handle."""
        self._meter, off = None, "the job has a handle of its own"
        self._checks.off = {name: "" if name == "stragglers" else off for name in self._checks.off}
        self._metering.close()

    @_harmless
    def before_step(self, optimizer: Optimizer) -> None:
        """An optimizer, which may be another model's, is about to step."""
        is_first = self._rounds.ends_a_step(optimizer)
        # Lightning's manual optimization steps inside DDP's forward, at first unseen by our hooks.
        is_manual = self._is_running and not self._has_backward_ended_one
        if (is_first and (self._has_run or self._group is None)) or (
            is_manual and count_collectives(self._group) > self._collectives
        ):
            self.end_step()

    @_harmless
    def end_step(self) -> None:
        """The step's gradients are complete."""
        collectives, record = count_collectives(self._group), self._record
        if self._group is None or not 0 < collectives == self._collectives:
            self._probes.notify("before_reduction")
        self._collectives, self._has_run = collectives, False
        record.backwards += 1
        figures = self._probes.figures(self.progress.steps + 1, self._is_joinable)
        self.progress.steps += 1
        self._batches.close_step()
        if "key" not in self._line:
            self._declare()
        if self._meter is not None and self._meter.has_seen_any:
            self._start_download(self._meter, figures)
        self._batches.forget()
        self._calls.end_step()
        self._probes.errors.reset()
        self._read_steps()
        for notice in self._checks.pause(self._checks.failed) if self._checks.failed else ():
            _emit(record, notice)
        if self._earlier + self.progress.steps > record.steps:
            usual = self._shapes.most_common(1)[0][0] if self._shapes else ()
            record.facts |= {"seconds": self.timer.totals, "usual_shape": usual}
            record.unfinished = self.timer.unfinished
        if self.progress.steps.bit_count() == 1 or self.progress.steps % 256 == 0:
            self._note_coverage()
        record.note_step(self._earlier + self.progress.steps)
        self._probes.notify("after_step")

    @_harmless
    def _before_any_forward(self, called: Any, args: Any, kwargs: Any) -> None:
        if is_in_backward():  # activation checkpointing's second forward
            return
        record, inputs = self._record, tensors_in((args, kwargs))
        shape = tuple(max(inputs, key=Tensor.numel).shape[:5]) if inputs else ()
        if len(self._shapes) < 64 or shape in self._shapes:
            self._shapes[shape] += 1
        record.forwards, record.shape = record.forwards + 1, (*shape, 0, 0, 0, 0, 0)[:5]
        self._is_running = torch.is_grad_enabled()
        self._is_joinable |= self._group is not None and called._join_config.enable
        if not self._is_running:  # or `_on_event` does it
            record.note_phase(FORWARD)

    @_harmless
    def _on_event(self, event: str, *arguments: Any) -> None:
        self._probes.notify(event, *arguments)
        if event == "before_forward":
            self._record.step = max(self._record.step, self._earlier + self.progress.steps + 1)
            self._record.note_phase(FORWARD)
        if event != "after_forward":
            return
        self._has_run, self._is_running = True, False
        if arguments[1] is not None:  # or it has raised
            self._record.note_phase(BACKWARD)
        if self._meter is not None:
            self._meter.hook_leaves()
        outputs = tensors_in(arguments[1]) if self._group is not None else []
        for node in {output.grad_fn for output in outputs if output.grad_fn is not None}:
            node.register_prehook(weakly(self._before_backward))

    @_harmless
    def _before_backward(self, _gradients: object) -> None:
        if self._backward != backward_id():
            self._backward, collectives = backward_id(), count_collectives(self._group)
            after_this_backward(uncompiled(partial(self._after_backward, collectives)))

    @_harmless
    def _after_backward(self, collectives: int) -> None:
        """It runs before DDP waits for the other ranks, and what it queues runs after that."""
        if count_collectives(self._group) > collectives:
            self.timer.stop()
            self._has_backward_ended_one = True
            after_this_backward(uncompiled(self.end_step))

    def _declare(self) -> None:
        """With a key that is the same on the ranks that have the same model."""
        digest = hashlib.sha256(repr([self._line["names"], self._line["sizes"]]).encode())
        earlier = sum(line.get("names") == self.model.names for line in self._record.headers)
        self._line["key"] = f"{digest.hexdigest()[:12]}-{earlier}"
        self._record.headers.append(self._line)
        self._record.put(self._line)
        weights = list(map(bytes_of, self.model.weights().values())) if self._meter else []
        self._fingerprint = checksum(weights, self._device).remainder(1 << 40).double()

    def _start_download(self, meter: GradientMeter, figures: Tensor) -> None:
        scale = self.model.loss_scale_on(self._device, self._scaler())
        scale = torch.zeros_like(self._fingerprint) if scale is None else scale
        parts = [meter.take(), self._probes.errors.square(), scale, self._fingerprint, figures]
        details = {n: d for n, probe in self._probes.by_name.items() if (d := probe.details())}
        line = {"kind": "step", "model": self._line["id"], "step": self.progress.steps}
        forwards = list(map(copy.copy, self._batches.last.get(0, [])))
        download = Download(torch.cat(parts), self._signs.votes())
        self._unread.append((download, line | {"details": details} if details else line, forwards))

    def _read_steps(self) -> None:
        """Those whose figures have reached the host."""
        while self._unread and self._unread[0][0].is_done():
            download, line, forwards = self._unread.popleft()
            figures, votes = download()
            if forwards and self._meter and self._is_odd(figures[: len(self._meter.buckets)]):
                self._record.put(
                    partial(_save, self._record, line["step"], partial(batch_of, forwards))
                )
            self._record.put(partial(_with_figures, line, figures, votes))

    def _is_odd(self, squares: Tensor) -> bool:
        """Whether the reader may come to want this step's batch, which is gone by then."""
        norm, usual = math.sqrt(float(squares.sum())), statistics.median(self._norms or [0])
        if math.isfinite(norm):
            self._norms.append(norm)
        return not norm <= _LARGE * usual

    def _note_coverage(self) -> None:
        texts = {
            n: probe.coverage(self.progress.steps) for n, probe in self._probes.by_name.items()
        }
        own = {name: text for name, text in texts.items() if text}
        self._record.put({"kind": "coverage", "model": self._line["id"], "checks": own})


def _with_figures(line: Line, figures: Tensor, votes: Tensor) -> Line:
    content = figures.numpy().tobytes() + votes.numpy().tobytes()
    return line | {"figures": base64.b64encode(content).decode()}


def _emit(record: RecordWriter, finding: Finding) -> None:
    """Write down what a probe has found by itself."""
    if isinstance(finding, Notice):
        # A warning of drift begins with its incident's own line.
        text = finding.text.partition(". ")[2] if finding.category is DriftWarning else finding.text
        record.put({"kind": "notice", "text": text})
        return
    told: Any = finding.publication if isinstance(finding, Pending) else finding
    told = Publication(told) if isinstance(told, Incident) else told
    if told is not None and told.batch is not None:
        record.put(partial(_save, record, told.incident.step, told.batch))
    line = {"kind": "incident", "is_pending": isinstance(finding, Pending)}
    record.put(line | {"incident": told and asdict(told.incident)})


def _save(record: RecordWriter, step: int, batch: Callable[[], Any]) -> None:
    torch.save(
        {"format": 1, "forwards": batch()}, f"{record.stem}-{os.urandom(4).hex()}-step{step}.pt"
    )
    keep_newest(record.stem.parent, f"{record.stem.name}-*.pt", _MOST_BATCHES, _MOST_BATCH_BYTES)
