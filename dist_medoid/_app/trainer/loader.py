"""The batch sequence from a user's own data sets, which need not fit in memory."""

import hashlib
import os
import signal
import threading
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, IterableDataset, Subset

from ..._compat import tree_leaves
from .. import user_code
from ..errors import UserCodeError, UserError
from .samples import Keywords, as_batch, is_pair_or_dict, labels_of, stack, to_device
from .sampling import Batch, Order, evenly
from .seeds import derive_seed, seed_everything
from .settings import Settings
from .signals import STOP_SIGNALS

Keys = Sequence[tuple[int, int]]  # each sample's index, and the seed of its random transforms


class OwnData(Dataset[Any]):
    """Wraps the (train, test) pair that a user's function returned. Items are lists of batches."""

    notes = ()

    def __init__(self, reference: str, collate: str | None = None) -> None:
        self._reference, self._collate_name = reference, collate
        self._collate = user_code.load(collate) if collate else None
        if collate and isinstance(self._collate, type):  # such as transformers:DefaultDataCollator
            self._collate = user_code.call(collate)
        seed_everything(0)  # so that a random split is the same on every rank and in every run
        pair = user_code.call(reference)
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise UserError(f"{reference} must return (train, test), not {type(pair).__name__}")
        self._splits = dict(zip(("train", "test"), pair, strict=True))
        self.sizes = {split: self._size(split) for split in self._splits}
        self.sha256 = self._fingerprint()

    def _fingerprint(self) -> str:
        """Hash the sizes and a few targets. Reading everything could take longer than the run."""
        digest = hashlib.sha256(repr(self.sizes).encode())
        for split, size in self.sizes.items():
            for index in evenly(size, 16).tolist():
                inputs, targets = self.read(split, [(index, 0)])
                is_unlabelled = targets is None and isinstance(inputs, Keywords)
                for target in tree_leaves(dict(inputs) if is_unlabelled else targets):
                    if isinstance(target, Tensor):
                        # Rounded, since another kind of CPU may compute other last bits.
                        values = target.bfloat16() if target.is_floating_point() else target
                        digest.update(repr(values.flatten()[:32].tolist()).encode())
        return digest.hexdigest()

    @property
    def class_names(self) -> tuple[str, ...]:
        """The classes' names, as torchvision's or Hugging Face's data sets list them."""
        data = self._splits["train"]
        while isinstance(data, Subset):
            data = data.dataset
        columns = getattr(data, "features", None)
        label = isinstance(columns, Mapping) and (columns.get("labels") or columns.get("label"))
        names = getattr(data, "classes", getattr(label, "names", ()))
        return tuple(map(str, names)) if isinstance(names, Iterable) else ()

    @cached_property
    def classes(self) -> int:
        if names := getattr(self._splits["train"], "classes", None):
            return len(names)
        highest = 0
        for split, size in self.sizes.items():
            for indices in torch.arange(size).split(64):
                targets = labels_of(self.read(split, [(i, 0) for i in indices.tolist()]))
                if not isinstance(targets, Tensor) or targets.is_floating_point():
                    raise UserError(
                        f"{self._reference} has no classes, which a built-in model and the labels "
                        "fault need: its targets are not whole numbers"
                    )
                highest = max(highest, int(targets.max()))
        return highest + 1

    def name_of(self, index: int) -> str:
        """Name a training sample by its file, as ImageFolder lists it, or else by its index."""
        data, inner = self._splits["train"], index
        while isinstance(data, Subset):
            inner, data = int(data.indices[inner]), data.dataset
        with suppress(AttributeError, LookupError, TypeError):
            if isinstance(file := data.samples[inner][0], str | os.PathLike):
                return str(file)
        return str(index)

    def example(self) -> Batch:
        return self.read("train", [(0, 0), (self.sizes["train"] - 1, 0)])

    def read(self, split: str, keys: Keys) -> Batch:
        samples = []
        with user_code.running(self._reference):
            for index, seed in keys:
                seed_everything(seed, devices=False)
                samples.append(sample := self._splits[split][index])
                if self._collate is None and not is_pair_or_dict(sample):
                    raise UserCodeError(
                        f"{self._reference}: sample {index} must be (input, target) or a dict, "
                        f"not {type(sample).__name__}"
                    )
        with user_code.running(self._collate_name or self._reference):
            batch = (self._collate or self._stack)(samples)
        if not is_pair_or_dict(batch):
            raise UserCodeError(
                f"{self._collate_name} must return (inputs, targets) or a dict, not "
                f"{type(batch).__name__}"
            )
        return as_batch(batch)

    def _stack(self, samples: list[Any]) -> Any:
        try:
            return stack(samples)
        except RuntimeError as error:
            if "equal size" not in str(error):
                raise
            raise UserCodeError(
                f"{self._reference}: its samples differ in size, so give a --collate function that "
                f"pads them ({error})"
            ) from None

    def __getitem__(self, order: tuple[str, Sequence[Keys]]) -> list[Batch] | UserError:
        split, pieces = order
        try:
            return [self.read(split, keys) for keys in pieces]
        except UserError as error:
            return error  # a worker would wrap it in a second traceback

    def _size(self, split: str) -> int:
        data = self._splits[split]
        is_map = hasattr(data, "__getitem__") and hasattr(data, "__len__")
        if not is_map or isinstance(data, IterableDataset):
            raise UserError(
                f"{self._reference}: the {split} set must have a length and take indices, which "
                f"{type(data).__name__} does not"
            )
        with user_code.running(self._reference):
            size = len(data)
        if not size:
            raise UserError(f"{self._reference}: the {split} set is empty")
        return size


class LoadedBatches:
    def __init__(self, data: OwnData, settings: Settings, device: torch.device) -> None:
        self._data, self._settings, self._device = data, settings, device
        kept = evenly(data.sizes["train"], settings.train_samples or data.sizes["train"])
        self._kept = {"train": kept, "test": torch.arange(data.sizes["test"])}
        self.order = Order(len(kept), settings)
        self._coming: Iterator[list[Batch]] = iter(())
        self._next_step = 0

    def pieces(self, step: int, positions: Sequence[Tensor]) -> list[Batch]:
        """Return a batch for each of `positions`, which must be the same at every step."""
        if step != self._next_step:
            steps = range(step, max(step, self._settings.steps) + 1)
            self._coming = self._load(("train", self._keys(s, positions)) for s in steps)
        self._next_step = step + 1
        return next(self._coming)

    def names(self, step: int, positions: Tensor) -> list[str]:
        indices = self._kept["train"][self.order.at(step, positions)]
        return list(map(self._data.name_of, indices.tolist()))

    def evaluation_batches(self, split: str) -> Sequence[Tensor]:
        """Split the indices into batches as small as a micro-batch, which is known to fit."""
        settings, kept = self._settings, self._kept[split]
        chosen = kept[evenly(len(kept), settings.eval_samples or self._data.sizes["test"])]
        return torch.split(
            chosen, settings.batch_size // (settings.chunks or 1) // settings.accumulate
        )

    def read(self, split: str, batches: Sequence[Tensor]) -> Iterator[Batch]:
        orders = ((split, [[(i, i) for i in indices.tolist()]]) for indices in batches)
        return (batch for (batch,) in self._load(orders))

    def close(self) -> None:
        self._coming, self._next_step = iter(()), 0

    def _keys(self, step: int, positions: Sequence[Tensor]) -> list[Keys]:
        rows = (self._kept["train"][self.order.at(step, some)].tolist() for some in positions)
        seed = self._settings.seed
        return [[(i, derive_seed("sample", seed, step, i)) for i in row] for row in rows]

    def _load(self, orders: Iterable[tuple[str, Sequence[Keys]]]) -> Iterator[list[Batch]]:
        loader = DataLoader(
            self._data,
            batch_size=None,
            sampler=orders,
            num_workers=self._settings.workers,
            pin_memory=self._device.type != "cpu",
            worker_init_fn=_ignore_stop_signals,
        )
        for pieces in loader:
            if isinstance(pieces, UserError):
                raise pieces
            yield to_device(pieces, self._device)


def _ignore_stop_signals(_worker: int) -> None:
    """Keep a worker alive through SLURM's signals and Ctrl-C, until its rank has saved."""
    if not hasattr(signal, "sigwaitinfo"):
        return
    signal.pthread_sigmask(signal.SIG_BLOCK, STOP_SIGNALS)

    def exit_on_parents_signal() -> None:
        while signal.sigwaitinfo(STOP_SIGNALS).si_pid != os.getppid():
            pass
        os._exit(0)

    threading.Thread(target=exit_on_parents_signal, daemon=True).start()
