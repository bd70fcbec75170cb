"""The model, its optimizer and the library's handle: one step, and one evaluation."""

import hashlib
import math
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.nn.functional import cross_entropy
from torch.nn.parallel import DistributedDataParallel

from ..._attach import attach
from ..._chunked import ChunkedHandle, chunked
from ..._step.handle import Handle
from ..data import Dataset
from .batches import Batches
from .faults import Injector, parse_fault
from .models import build_model
from .ranks import Ranks
from .settings import Settings


class Learner:
    def __init__(
        self, settings: Settings, data: Dataset, ranks: Ranks, device: torch.device
    ) -> None:
        assert settings.chunks is not None
        self._settings, self._ranks, self._device = settings, ranks, device
        self._batches = Batches(data, settings, device)
        torch.manual_seed(settings.seed)
        torch.backends.cudnn.deterministic = True
        model = build_model(settings.model, data.train_images.shape[-1], data.classes)
        self.model = model.to(device, memory_format=torch.channels_last)  # type: ignore[call-overload]
        self._optimizer = torch.optim.SGD(
            model.parameters(), settings.lr, settings.momentum, weight_decay=settings.weight_decay
        )
        faults = [parse_fault(spec, settings.chunks) for spec in settings.fault]
        self._injector = Injector(faults, list(model.parameters()), data.classes, settings.seed)

        # Equal chunks: what doesn't divide is left out, so that all methods see the same batches.
        positions = torch.arange(settings.batch_size - settings.batch_size % settings.chunks)
        by_chunk = positions.view(settings.chunks, -1)
        options: dict[str, Any] = settings.model_dump(
            include={"rule", "exchange", "clip", "chunks", "watch_only", "on_suspect", "seed"}
        )
        self._forward: nn.Module
        self.handle: Handle
        if settings.chunks > ranks.size or ranks.size == 1:
            self._chunks = list(range(ranks.rank, settings.chunks, ranks.size))
            self._positions = by_chunk[self._chunks].flatten()
            self._forward, self.handle = model, chunked(model, **options)
        else:
            pooled = ranks.size // settings.chunks
            chunk, part = divmod(ranks.rank, pooled)
            self._chunks, self._positions = [chunk], by_chunk[chunk].tensor_split(pooled)[part]
            self._forward = self._settled_ddp()
            self.handle = attach(self._forward, **options)

    def learning_rate(self, step: int) -> float:
        settings = self._settings
        if step <= settings.warmup_steps:
            return settings.lr * step / settings.warmup_steps
        if settings.schedule == "constant":
            return settings.lr
        done = (step - 1 - settings.warmup_steps) / (settings.steps - settings.warmup_steps)
        return settings.lr * (1 + math.cos(math.pi * done)) / 2

    def step(self, step: int) -> Tensor:
        """Take `step`, unless no chunk is finite. Returns this rank's losses, on the device."""
        batch = self._batches.train(step, self._positions)
        pieces = self.handle.split(*batch) if isinstance(self.handle, ChunkedHandle) else [batch]
        self._optimizer.zero_grad()
        losses = []
        for turn, (images, labels) in enumerate(pieces):
            with self._injector.inject(step, self._chunks[turn], labels) as targets:
                with self._autocast():
                    loss = cross_entropy(self._forward(images), targets)
                loss.backward()
            losses.append(loss.detach())
        assert self.handle.last is not None
        if self._settings.watch_only or not self.handle.last.discarded:
            self._optimizer.param_groups[0]["lr"] = self.learning_rate(step)
            self._optimizer.step()
        return torch.stack(losses)

    @torch.no_grad()
    def evaluate(self, split: str) -> tuple[float, float]:
        """Loss and accuracy. The ranks share the samples, and each is counted once."""
        if self._ranks.size > 1:  # under the mean, as in stock DDP, rank 0's statistics count
            for buffer in self.model.buffers():
                dist.broadcast(buffer, 0)
        self.model.eval()
        totals = torch.zeros(3, dtype=torch.float64, device=self._device)
        for images, labels in self._batches.evaluation(split, self._ranks.rank, self._ranks.size):
            with self._autocast():
                logits = self.model(images)
            totals[0] += cross_entropy(logits.double(), labels, reduction="sum")
            totals[1] += (logits.argmax(1) == labels).sum()
            totals[2] += len(labels)
        self.model.train()
        loss, correct, count = self._ranks.sum(totals).tolist()
        return loss / count, correct / count

    def is_finite(self) -> bool:
        return bool(torch.stack([p.isfinite().all() for p in self.model.parameters()]).all())

    def weights_sha256(self) -> str:
        digest = hashlib.sha256()
        for name, values in self.model.state_dict().items():
            digest.update(name.encode() + values.cpu().numpy().tobytes())
        return digest.hexdigest()

    def state_dict(self) -> dict[str, Any]:
        return {name: part.state_dict() for name, part in self._stateful().items()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for name, part in self._stateful().items():
            part.load_state_dict(state[name])

    def _stateful(self) -> dict[str, Any]:
        return {"model": self.model, "optimizer": self._optimizer, "handle": self.handle}

    def _autocast(self) -> torch.autocast:
        return torch.autocast(self._device.type, torch.bfloat16, enabled=self._settings.bf16)

    def _settled_ddp(self) -> DistributedDataParallel:
        """DDP after a throwaway pass.

        It lays its buckets out anew after its first backward, and the layout decides the order
        of sums. A resumed run would otherwise round differently from an undisturbed one.
        """
        ddp = DistributedDataParallel(self.model)
        self.model.eval()
        ddp(self._batches.train(1, self._positions[:2])[0]).sum().backward()
        self.model.train()
        return ddp
