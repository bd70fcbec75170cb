"""The model, its optimizer and the library's handle: one step, and one evaluation."""

import hashlib
import math
from contextlib import AbstractContextManager, nullcontext
from functools import partial, reduce
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.amp import GradScaler
from torch.nn.parallel import DistributedDataParallel

from ..._adapters.chunked import ChunkedHandle, chunked
from ..._adapters.handle import Handle
from ..._attach import attach
from ..._config import OPTIONS
from ..._model.info import own_place
from ..._model.tensors import local
from ..._rules import RuleError
from .. import user_code
from ..errors import UserCodeError, UserError
from . import sharding
from .bad_device import BadDevice
from .faults import ChunkFaults, Fault, hooked, parse_fault
from .ranks import Ranks
from .sample_faults import SampleFaults
from .samples import labels_of, part_of, with_labels
from .sampling import Batch
from .seeds import derive_seed, seed_everything
from .task import Task, count_correct


class Learner:
    def __init__(
        self, task: Task, ranks: Ranks, device: torch.device, incidents: Path | None = None
    ) -> None:
        settings = task.settings
        assert settings.chunks is not None
        self._task, self._settings, self._ranks, self._device = task, settings, ranks, device
        self._batches = task.batches(device)
        torch.backends.cudnn.benchmark = settings.cudnn_benchmark
        torch.backends.cudnn.deterministic = not settings.cudnn_benchmark
        self._scaler = GradScaler(device.type, enabled=settings.fp16)
        self._is_own = user_code.is_reference(settings.model)
        self.model = model = task.model.to(device)
        if not self._is_own:  # a user's model may call view(), which this layout would break
            model.to(memory_format=torch.channels_last)

        in_turns = settings.chunks > ranks.size or ranks.size == 1
        self._chunks = list(range(ranks.rank, settings.chunks, ranks.size))
        if not in_turns:
            self._chunks = [ranks.rank // (ranks.size // settings.chunks)]
        positions_of = partial(_positions_of, settings.batch_size, settings.chunks, ranks.size)
        self._positions = torch.stack([positions_of(chunk, ranks.rank) for chunk in self._chunks])
        self._parts = [p for own in self._positions for p in own.tensor_split(settings.accumulate)]

        if settings.compile:
            _compile(model, device)
        self._forward = model
        if settings.fsdp:
            sharding.shard(model, device)
        elif not in_turns:
            self._forward = DistributedDataParallel(model)
            self._settle_buckets()
        faults = [parse_fault(spec, settings.chunks) for spec in settings.fault]
        self._make_injectors([fault for fault in faults if fault.kind != "device"])
        self._bad_device = BadDevice(faults, model, own_place(), settings.seed)
        options: dict[str, Any] = settings.model_dump(include=set(OPTIONS))
        options |= {"incidents": incidents, "scaler": self._scaler}
        try:
            self.handle: Handle = (chunked if in_turns else attach)(self._forward, **options)
        except ValueError as error:
            raise UserError(f"{settings.model}: {error}") from None
        self._optimizer = self._make_optimizer()
        self.skipped = False  # the last step, by the rule or by the scaler

    def learning_rate(self, step: int) -> float:
        settings = self._settings
        if step <= settings.warmup_steps:
            return settings.lr * step / settings.warmup_steps
        if settings.schedule == "constant":
            return settings.lr
        done = (step - 1 - settings.warmup_steps) / (settings.steps - settings.warmup_steps)
        if settings.schedule == "linear":
            return settings.lr * (1 - done)
        return settings.lr * (1 + math.cos(math.pi * done)) / 2

    def step(self, step: int) -> Tensor:
        """Take `step`, unless no chunk is finite. Returns this rank's losses, on the device."""
        parts = list(zip(self._parts, self._batches.pieces(step, self._parts), strict=True))
        handle, count = self.handle, self._settings.accumulate
        turns = handle.split(self._positions) if isinstance(handle, ChunkedHandle) else [()]
        self._optimizer.zero_grad()
        self._bad_device.step = step
        try:
            losses = [
                self._compute_chunk(step, self._chunks[turn], parts[turn * count :][:count])
                for turn, _ in enumerate(turns)
            ]
        except RuleError as error:
            raise UserCodeError(f"at step {step}, {error}") from None
        assert self.handle.last is not None
        scale = self._scaler.get_scale()
        # A scaler skips such a step by itself, and must see it to lower the scale.
        if self._settings.fp16 or self._settings.watch_only or not self.handle.last.discarded:
            self._optimizer.param_groups[0]["lr"] = self.learning_rate(step)
            self._scaler.step(self._optimizer)
            self._scaler.update()
        # The mean measures nothing, so only a lowered scale shows that the scaler has skipped.
        self.skipped = self.handle.last.discarded or self._scaler.get_scale() < scale
        return torch.stack(losses)

    @torch.no_grad()
    def evaluate(self, split: str) -> tuple[float, float | None]:
        """Loss, and accuracy if it has a meaning. Each sample is counted once, by one rank."""
        ranks = self._ranks
        if ranks.size > 1:  # under the mean, as in stock DDP, rank 0's statistics count
            for buffer in self.model.buffers():
                dist.broadcast(buffer, 0)
        batches = self._batches.evaluation_batches(split)
        ours = list(batches[ranks.rank :: ranks.size])
        # Under FSDP each forward is a collective, so a rank with a batch fewer takes a spare one.
        spare = [batches[0]] * (self._settings.fsdp and len(ours) * ranks.size < len(batches))
        totals = torch.zeros(4, dtype=torch.float64, device=self._device)
        self.model.eval()
        for index, batch in enumerate(self._batches.read(split, ours + spare)):
            seed_everything(ranks.rank + index * ranks.size)
            # Uncompiled, since its few batches would not repay the compiling of their shapes.
            with self._task.autocast(self._device), torch.compiler.set_stance("force_eager"):
                outputs, targets = self._task.outputs(self.model, batch), batch[1]
                if self._task.own_loss is None and isinstance(outputs, Tensor):
                    outputs = outputs.double()
                loss = self._task.loss(outputs, targets)
            if index < len(ours):
                totals[0] += loss.double() * len(ours[index])
                totals[1] += len(ours[index])
                labels = targets if part_of(outputs, "loss") is None else labels_of(batch)
                if (correct := count_correct(outputs, labels)) is not None:
                    totals[2] += correct
                    totals[3] += len(ours[index])
        self.model.train()
        sharding.reshard(self.model)
        summed_loss, count, right, classified = ranks.sum(totals).tolist()
        return summed_loss / count, right / count if classified == count else None

    def is_finite(self) -> bool:
        parts = map(local, self.model.parameters())
        return bool(torch.stack([part.isfinite().all() for part in parts]).all())

    def weights_sha256(self) -> str:
        digest = hashlib.sha256()
        for name, values in sharding.whole(self.model.state_dict()).items():
            if isinstance(values, Tensor):
                flat = values.cpu().contiguous().view(-1)
                digest.update(name.encode() + flat.view(torch.uint8).numpy().tobytes())
        return digest.hexdigest()

    def state_dict(self) -> dict[str, Any]:
        """All ranks must call this together."""
        parts = {"model": self.model.state_dict(), "optimizer": self._optimizer.state_dict()}
        parts |= {"handle": self.handle.state_dict(), "scaler": self._scaler.state_dict()}
        return sharding.whole(parts) if self._settings.fsdp else parts

    def load_state_dict(self, state: dict[str, Any]) -> None:
        weights, moments = state["model"], state["optimizer"]
        if self._settings.fsdp:
            ours, parameters = self.model.state_dict(), list(self.model.parameters())
            for name, values in weights.items():
                weights[name] = sharding.split_like(values, ours.get(name))
            for index, entries in moments["state"].items():
                for name, values in entries.items():
                    entries[name] = sharding.split_like(values, parameters[index])
        try:
            self.model.load_state_dict(weights)
        except RuntimeError as error:
            raise UserError(
                f"{self._settings.model} no longer fits the checkpoint in {self._settings.folder}; "
                f"restore it, or use another --out. {' '.join(str(error).split())}"
            ) from None
        self._optimizer.load_state_dict(moments)
        self._scaler.load_state_dict(state.get("scaler", {}))
        self.handle.load_state_dict(state["handle"])

    def close(self) -> None:
        self._bad_device.close()
        self._batches.close()
        sharding.release(self.model)

    def _compute_chunk(self, step: int, chunk: int, parts: list[tuple[Tensor, Batch]]) -> Tensor:
        """This rank's share of it, in parts that each have their positions. Returns its loss."""
        losses = []
        for number, (positions, batch) in enumerate(parts, 1):
            # Dropout follows the samples, and not the rank that holds them.
            seed_everything(derive_seed("model", self._settings.seed, step, int(positions[0])))
            self.handle.name_samples(self._batches.names(step, positions))
            batch = with_labels(batch, partial(self._sample_faults.labels, step, chunk, positions))
            batch = with_labels(batch, partial(self._injector.labels, step, chunk))
            is_last, own = number == len(parts), self._positions[self._chunks.index(chunk)]
            noise = self._sample_faults.noise(step, chunk, own) if is_last else ()
            faults = hooked([*noise, *self._injector.corruptions(step, chunk, is_last=is_last)])
            share = len(positions) / self._positions.shape[1]
            with self._reducing(is_last):
                losses.append(self._backward(batch, faults, share))
        return reduce(torch.add, losses)

    def _reducing(self, reduces: bool) -> AbstractContextManager[object]:
        wrapped: Any = self._forward
        if self._settings.fsdp:
            wrapped.set_requires_gradient_sync(reduces)
        is_ddp = isinstance(wrapped, DistributedDataParallel)
        return wrapped.no_sync() if is_ddp and not reduces else nullcontext()

    def _backward(
        self, batch: Batch, faults: AbstractContextManager[object], share: float = 1
    ) -> Tensor:
        with self._task.autocast(self._device):
            loss = self._task.loss(self._task.outputs(self._forward, batch), batch[1])
        loss = loss if share == 1 else loss * share
        if not loss.requires_grad:
            raise UserCodeError(
                "the loss does not depend on the model's parameters: is it detached?"
            )
        needs_zeros = self._is_own and isinstance(self._forward, DistributedDataParallel)
        with faults, user_code.running(self._settings.model):
            whole = _with_zeros_for_unused(loss, self.model) if needs_zeros else loss
            self._scaler.scale(whole).backward()
        return loss.detach()

    def _make_injectors(self, faults: list[Fault]) -> None:
        settings = self._settings
        parameters: list[Tensor] = list(self.model.parameters())
        if settings.fsdp and faults:
            parameters = sharding.unsharded_parameters(self.model)
        classes = self._task.data.classes if any("labels" in f.kind for f in faults) else 0
        trained = [parameter for parameter in parameters if parameter.requires_grad]
        order, scaled = self._batches.order, self._scaler.scale
        self._injector = ChunkFaults(faults, trained, classes, settings.seed, scaled)
        self._sample_faults = SampleFaults(faults, trained, settings, order, classes, scaled)

    def _make_optimizer(self) -> torch.optim.Optimizer:
        settings, parameters = self._settings, self.model.parameters()
        if settings.optimizer == "adamw":
            return torch.optim.AdamW(parameters, settings.lr, weight_decay=settings.weight_decay)
        return torch.optim.SGD(
            parameters, settings.lr, settings.momentum, weight_decay=settings.weight_decay
        )

    def _settle_buckets(self) -> None:
        """A throwaway pass.

        DDP lays its buckets out anew after its first backward, and the layout decides the order
        of sums. A resumed run would otherwise round differently from an undisturbed one.
        """
        before = {name: buffer.clone() for name, buffer in self.model.named_buffers()}
        (batch,) = self._batches.pieces(1, self._parts[:1])
        self._batches.close()
        seed_everything(0)
        self._backward(batch, nullcontext())
        for name, values in before.items():
            self.model.get_buffer(name).data = values


def _compile(model: nn.Module, device: torch.device) -> None:
    """Its forward alone, which leaves the library's hooks and the weights' names as they are."""
    torch.compiler.reset()  # or a comparison's runs would use up the limit on recompiling
    has_inductor = device.type in ("cpu", "cuda", "xpu")
    backend = "inductor" if has_inductor else "aot_eager"
    model.forward = torch.compile(model.forward, backend=backend)


def _positions_of(batch_size: int, chunks: int, ranks: int, chunk: int, rank: int) -> Tensor:
    """Chunks are equal: what doesn't divide is left out, so that all methods see the same."""
    pooled = max(ranks // chunks, 1)
    by_chunk = torch.arange(batch_size - batch_size % chunks).view(chunks, -1)
    return by_chunk[chunk].tensor_split(pooled)[rank % pooled]


def _with_zeros_for_unused(loss: Tensor, model: nn.Module) -> Tensor:
    """Give zero gradients to the parameters that a step left out.

    DDP would wait for them, or else need find_unused_parameters, which leaves their gradients unset
    where `chunked` gives zeros. A run's weights would then depend on its number of ranks.
    """
    seen: set[Any] = {None}
    waiting = [loss.grad_fn]
    while waiting:
        if (node := waiting.pop()) not in seen:
            assert node is not None
            seen.add(node)
            waiting += [parent for parent, _ in node.next_functions]
    used = {getattr(node, "variable", None) for node in seen}
    for parameter in model.parameters():
        if parameter.requires_grad and parameter not in used:
            loss = loss + parameter.flatten()[:0].sum()
    return loss
