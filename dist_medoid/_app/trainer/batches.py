"""The batch sequence, from data that stays on the device as one tensor."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from ..data import Dataset
from ..errors import UserError
from ..user_code import is_reference
from .sampling import Batch, Order, evenly
from .seeds import generator
from .settings import Settings

_PAPER_MEAN, _PAPER_STD = (0.4914, 0.4822, 0.4465), (0.2023, 0.1994, 0.2010)
_EVAL_BATCH, _MOST_MEASURED = 250, 1 << 28


def normalization(data: Dataset, settings: Settings) -> tuple[Tensor, Tensor]:
    """Return each channel's mean and deviation, for pixels from 0 to 1."""
    images, channels = data.train_images, data.train_images.shape[3]
    if settings.image_mean is not None and settings.image_std is not None:
        given = settings.image_mean, settings.image_std
        if any(len(values) not in (1, channels) for values in given):
            raise UserError(
                f"{settings.data} has {channels} channel(s), so --image-mean and --image-std take "
                "one value for each, or one for all"
            )
        return torch.tensor(given[0]).expand(channels), torch.tensor(given[1]).expand(channels)
    if images.shape[1:] == (32, 32, 3) and data.classes == 10:
        return torch.tensor(_PAPER_MEAN), torch.tensor(_PAPER_STD)
    kept = evenly(len(images), settings.train_samples or len(images))
    count = min(1000, max(_MOST_MEASURED // images[0].numel(), 1))
    std, mean = torch.std_mean(images[kept[evenly(len(kept), count)]].double() / 255, dim=(0, 1, 2))
    return mean.float(), std.float().clamp(min=1e-3)


class Batches:
    def __init__(self, data: Dataset, settings: Settings, device: torch.device) -> None:
        self._settings, self._device = settings, device
        kept = evenly(len(data.train_labels), settings.train_samples or len(data.train_labels))
        images = data.train_images[kept] if settings.train_samples else data.train_images
        self._splits = {
            "train": (images.to(device), data.train_labels[kept].to(device)),
            "test": (data.test_images.to(device), data.test_labels.to(device)),
        }
        self.order, self._kept, self._names = Order(len(images), settings), kept, data.train_names
        self._is_own_model = is_reference(settings.model)
        self._mean, self._std = (values.to(device) for values in normalization(data, settings))

    def train(self, step: int, positions: Tensor) -> tuple[Tensor, Tensor]:
        """The samples at `positions` in the batch of `step`, which counts from 1."""
        images, labels = self._splits["train"]
        size, seed = self._settings.batch_size, self._settings.seed
        indices = self.order.at(step, positions).to(self._device, non_blocking=True)
        chosen = images.index_select(0, indices)
        if self._settings.augment:
            # Drawn for the whole batch, so a sample's crop doesn't depend on who holds it.
            draws = torch.rand(size, 3, generator=generator("augment", seed, step))[positions]
            chosen = _crop_and_flip(chosen, draws.to(self._device, non_blocking=True))
        return self._normalize(chosen), labels[indices]

    def pieces(self, step: int, positions: Sequence[Tensor]) -> list[Batch]:
        """Return a batch for each of `positions`."""
        (images, labels), sizes = self.train(step, torch.cat([*positions])), [*map(len, positions)]
        return list(zip(images.split(sizes), labels.split(sizes), strict=True))

    def names(self, step: int, positions: Tensor) -> list[str]:
        return [self._names[index] for index in self._kept[self.order.at(step, positions)].tolist()]

    def evaluation_batches(self, split: str) -> Sequence[Tensor]:
        """The indices of as many samples as the test set has, or of `eval_samples`."""
        count = self._settings.eval_samples or len(self._splits["test"][0])
        return torch.split(evenly(len(self._splits[split][0]), count).to(self._device), _EVAL_BATCH)

    def read(self, split: str, batches: Sequence[Tensor]) -> Iterator[Batch]:
        images, labels = self._splits[split]
        return ((self._normalize(images.index_select(0, b)), labels[b]) for b in batches)

    def close(self) -> None:
        """Do nothing, since there are no workers to end."""

    def _normalize(self, images: Tensor) -> Tensor:
        # One row of pixels at a time: broadcasting over a last dimension of 3 doesn't vectorize.
        width = images.shape[2]
        rows = images.flatten(2).float().div_(255)
        rows.sub_(self._mean.repeat(width)).div_(self._std.repeat(width))
        channels_last = rows.view(images.shape).permute(0, 3, 1, 2)
        return channels_last.contiguous() if self._is_own_model else channels_last


def _crop_and_flip(images: Tensor, draws: Tensor) -> Tensor:
    count, height, width, _ = images.shape
    pad = max(min(height, width) // 8, 1)  # CIFAR's usual 4 pixels
    padded = torch.nn.functional.pad(images, (0, 0, pad, pad, pad, pad))
    top, left = (draws[:, :2, None] * (2 * pad + 1)).long().unbind(1)
    samples, rows, columns = (torch.arange(n, device=images.device) for n in (count, height, width))
    columns = torch.where(draws[:, 2:] < 0.5, columns.flip(0), columns)
    return padded[samples[:, None, None], (top + rows)[:, :, None], (left + columns)[:, None, :]]
