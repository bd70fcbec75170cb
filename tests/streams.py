"""CUDA's streams, its allocator and NCCL's Work, acted out on CPU tensors and gloo.

Everything runs at once, so the results are right. What is checked is whether they would have been
on a GPU. Each stream has a clock, and knows how far each other stream is sure to have come.
"""

import traceback
import weakref
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import partial
from unittest import mock

import torch
import torch.distributed as dist
from torch.distributed.tensor import DTensor
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes
from torch.utils._pytree import tree_leaves, tree_map_only

from dist_medoid._exchanges import wire

from ranks import as_on_a_gpu


class Event:
    def __init__(self):
        self.clocks = {}

    def record(self, stream=None):
        self.clocks, self.step = dict((stream or Gpu.active.current).clocks), Gpu.active.step

    def wait(self, stream=None):
        (stream or Gpu.active.current).wait_event(self)

    def synchronize(self):
        Gpu.active.host_waits.append(Gpu.active.step - self.step)

    def query(self):
        return False


class Stream:
    def __init__(self, priority=0):
        self.clocks = {self: 0}
        self.freed = []  # the blocks that it may hand out again

    def wait_event(self, event):
        for stream, clock in event.clocks.items():
            self.clocks[stream] = max(clock, self.clocks.get(stream, 0))

    wait_stream = wait_event

    def record_event(self):
        (event := Event()).record(self)
        return event

    def has_seen(self, use):
        return self.clocks.get(use.stream, 0) >= use.clock


@dataclass
class Use:
    stream: Stream
    clock: int
    place: str


@dataclass
class Block:
    """A storage, which belongs to the stream that allocated it."""

    owner: Stream
    last_uses: dict = field(default_factory=dict)
    writes: dict = field(default_factory=dict)  # by their range of bytes


class Work:
    """It keeps a collective's tensors until any stream has been told to wait for it."""

    def __init__(self, done, tensors):
        self._done, self._tensors = done, tensors

    def wait(self):
        self._done.wait()
        self._tensors = None


class Gpu(TorchDispatchMode):
    active = None

    def __init__(self):
        super().__init__()
        self.current, self._nccl, self._blocks = Stream(), Stream(), {}
        self.faults, self.step = set(), 0
        self.host_waits = []  # for each, how many steps back its event was recorded
        self.sent_nan = set()  # the collectives at which TORCH_NCCL_NAN_CHECK would abort

    @contextmanager
    def running(self):
        backend = {
            "Stream": Stream,
            "Event": Event,
            "stream": self.on,
            "current_stream": lambda device=None: self.current,
        }
        # With the places of the tensors that each reads and writes.
        collectives = [
            (dist, "all_reduce", 0, 0),
            (dist, "reduce", 0, 0),
            (dist, "broadcast", 0, 0),
            (dist, "gather", 0, 1),
            (dist, "all_to_all_single", 1, 0),
            (wire, "_all_gather", 1, 0),
        ]
        with ExitStack() as stack:
            stack.enter_context(mock.patch.object(Gpu, "active", self))
            stack.enter_context(mock.patch.multiple(torch.cpu, **backend))
            for module, name, *places in collectives:
                double = partial(self._collective, getattr(module, name), *places)
                stack.enter_context(mock.patch.object(module, name, double))
            stack.enter_context(as_on_a_gpu())
            yield stack.enter_context(self)

    @contextmanager
    def on(self, stream):
        before, self.current = self.current, stream or self.current
        try:
            yield
        finally:
            self.current = before

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        if DTensor in types:
            return NotImplemented  # it comes back as its local part
        kwargs = kwargs or {}
        result = function(*args, **kwargs)
        if not function.is_view:
            named = dict(zip((a.name for a in function._schema.arguments), args, strict=False))
            changed = [
                (named | kwargs).get(argument.name)
                for argument in function._schema.arguments
                if argument.alias_info and argument.alias_info.is_write
            ]
            made = () if "empty" in function.name() else result
            self._launch(self.current, (args, kwargs), (changed, made), known=result)
        return result

    def _collective(self, real, read, written, *arguments, async_op=False, **options):
        with _disable_current_modes():  # on copies, so that gloo holds none of the tensors
            if arguments[read].is_floating_point() and arguments[read].isnan().any():
                self.sent_nan.add(real.__name__)
            copies = tree_map_only(torch.Tensor, torch.clone, arguments)
            real(*copies, **options)
            for target, copy in zip(
                _tensors(arguments[written]), _tensors(copies[written]), strict=True
            ):
                target.data.copy_(copy)
        if not async_op:
            return self._launch(self.current, arguments[read], arguments[written])
        self._nccl.wait_stream(self.current)
        self._launch(self._nccl, arguments[read], arguments[written])
        return Work(self._nccl.record_event(), arguments)

    def _launch(self, stream, read, written, known=()):
        for block in self.current.freed:
            for use in block.last_uses.values():
                if use.place and not self.current.has_seen(use):
                    self.faults.add(f"freed before its own stream had waited for {use.place}")
        self.current.freed.clear()
        stream.clocks[stream] += 1
        use = Use(stream, stream.clocks[stream], _our_line())
        for tensor in _tensors(known):
            self._block_of(tensor)
        for tensor in _tensors((read, written)):
            block, (start, stop) = self._block_of(tensor), _span(tensor)
            block.last_uses[stream] = use
            for (first, last), write in block.writes.items():
                is_ours = use.place or write.place
                if is_ours and first < stop and start < last and not stream.has_seen(write):
                    self.faults.add(f"{use.place} did not wait for the write by {write.place}")
        for tensor in _tensors(written):
            self._block_of(tensor).writes[_span(tensor)] = use

    def _block_of(self, tensor):
        storage = tensor.untyped_storage()
        if (key := id(storage)) not in self._blocks:
            self._blocks[key] = Block(self.current)
            weakref.finalize(storage, self._free, key)
        return self._blocks[key]

    def _free(self, key):
        block = self._blocks.pop(key)
        block.owner.freed.append(block)


def _tensors(tree):
    real = (torch.Tensor, torch.nn.Parameter)  # DTensor works out shapes on fake ones
    return [leaf for leaf in tree_leaves(tree) if type(leaf) in real and leaf.numel()]


def _span(tensor):
    start = tensor.storage_offset()
    length = 1 + sum((n - 1) * step for n, step in zip(tensor.shape, tensor.stride(), strict=True))
    return start * tensor.itemsize, (start + length) * tensor.itemsize


def _our_line():
    """Empty for torch's own work, such as FSDP's, which is not on trial."""
    for frame, line in traceback.walk_stack(None):
        module = frame.f_globals["__name__"]
        if module.startswith(("dist_medoid.", "torch.distributed.fsdp")):
            return f"{module}:{line}" if module.startswith("dist_medoid") else ""
    return ""
