"""Jobs under `guard` with replays, and the bad rows that can be planted in each."""

import random
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, mse_loss, one_hot
from torch.nn.parallel import DistributedDataParallel
from torch.utils.checkpoint import checkpoint

import dist_medoid
from benchmarks.harness import language_model_script
from dist_medoid._app.data import load_data

Batch = tuple[dict[str, Tensor], Tensor]  # keyword inputs, and targets
Plant = Callable[[Batch, list[int], random.Random], None]


@dataclass
class Job:
    model: nn.Module
    batch: Callable[[], Batch]
    loss: Callable[[Any, Tensor], Tensor]
    plants: dict[str, Plant]
    warm_up: int = 40
    blocks: str = ""  # the start of the names of those that can be checkpointed

    def start(
        self,
        device: torch.device,
        audit_every: int,
        *,
        bf16: bool = False,
        checkpoints: bool = False,
    ) -> "Job":
        for block in self.model.get_submodule(self.blocks).children() if checkpoints else ():
            block.forward = partial(checkpoint, block.forward, use_reentrant=False)
        self._device, self._bf16 = device, bf16
        self._wrapped = DistributedDataParallel(self.model.to(device).train())
        self.handle = dist_medoid.attach(
            self._wrapped, "guard", audit_every=audit_every, on_suspect="ignore"
        )
        self._optimizer = torch.optim.Adam(self.model.parameters(), 1e-3)
        torch.manual_seed(1 + dist.get_rank())
        return self

    def step(self, batch: Batch | None = None) -> None:
        inputs, targets = batch or self.batch()
        self._optimizer.zero_grad()
        with torch.autocast(self._device.type, torch.bfloat16, enabled=self._bf16):
            outputs = self._wrapped(**{key: t.to(self._device) for key, t in inputs.items()})
            loss = self.loss(outputs, targets.to(self._device))
        loss.backward()
        self._optimizer.step()

    def layers(self) -> list[str]:
        """The linear ones that are trained. Attention never calls its `out_proj`."""
        return [
            name
            for name, layer in self.model.named_modules()
            if type(layer) is nn.Linear and layer.weight.requires_grad
        ]


def _first(batch: Batch) -> Tensor:
    return next(iter(batch[0].values()))


def wild_inputs(batch: Batch, rows: list[int], draw: random.Random) -> None:
    _first(batch)[rows] *= draw.choice([30, 255, 1000])


def wild_labels(batch: Batch, rows: list[int], draw: random.Random) -> None:
    batch[1][rows] *= draw.choice([100, 1000, -1000])


def nan_inputs(batch: Batch, rows: list[int], _draw: random.Random) -> None:
    _first(batch).flatten(1)[rows, 3] = torch.nan


def digits(_source: Path | None = None) -> Job:
    """An MLP with dropout that regresses each digit's value, from 1 to 10."""
    data = load_data("digits")
    pixels, values = data.train_images[..., 0].flatten(1) / 255, 1 + data.train_labels.float()
    hidden = [nn.Linear(64, 64), nn.GELU(), nn.Dropout(0.1), nn.Linear(64, 64), nn.GELU()]

    def batch() -> Batch:
        chosen = torch.randint(len(pixels), (16,))
        return {"input": pixels[chosen]}, values[chosen, None]

    plants = {"wild inputs": wild_inputs, "wild labels": wild_labels, "NaN inputs": nan_inputs}
    return Job(nn.Sequential(*hidden, nn.Linear(64, 1)), batch, mse_loss, dict(plants))


def text(_source: Path | None = None) -> Job:
    """The example's language model. A junk row is one byte, over and over."""
    script = language_model_script()
    windows, _ = script["text_data"]()

    def batch() -> Batch:
        inputs, targets = windows[torch.randint(len(windows), (8,))]
        return {"text": inputs}, targets

    def junk_rows(batch: Batch, rows: list[int], draw: random.Random) -> None:
        _first(batch)[rows] = batch[1][rows] = draw.randrange(256)

    plants: dict[str, Plant] = {"junk rows": junk_rows}
    return Job(script["Transformer"](), batch, script["next_byte_loss"], plants, blocks="layers")


def banking77(source: Path | None) -> Job:
    """MiniLM's top two layers. It is given embeddings and one-hot labels, which can go wild."""
    from benchmarks.accuracy import fine_tunes

    assert source is not None, "banking77 needs the folder of its data"
    tune = fine_tunes.banking77(source)
    model = tune.build().float()
    embed = model.get_input_embeddings().weight.detach().clone()

    def batch() -> Batch:
        tokens = tune.collate([tune.train[i] for i in torch.randint(len(tune.train), (8,))])
        inputs = {"inputs_embeds": embed[tokens["input_ids"]]}
        inputs["attention_mask"] = tokens["attention_mask"]
        return inputs, one_hot(tokens["labels"], model.num_labels).float()

    def junk_rows(batch: Batch, rows: list[int], draw: random.Random) -> None:
        _first(batch)[rows], batch[0]["attention_mask"][rows] = draw.choice(embed.unbind()), 1

    def loss(outputs: Any, targets: Tensor) -> Tensor:
        return cross_entropy(outputs.logits, targets)

    plants = {"junk rows": junk_rows, "wild labels": wild_labels, "NaN inputs": nan_inputs}
    return Job(model, batch, loss, dict(plants), warm_up=12, blocks="bert.encoder.layer")


JOBS = {job.__name__: job for job in (digits, text, banking77)}
