"""Lightning's example GAN, under Lightning's launcher. Its own main takes one GPU and MNIST."""

import runpy
import sys

from lightning.pytorch import Trainer
from torch.utils.data import DataLoader
from torchvision import datasets, transforms


def main(example: str, images: str, ranks: str, epochs: str) -> None:
    model = runpy.run_path(example)["GAN"](img_shape=(3, 8, 8))
    shrink = [transforms.Resize(8), transforms.ToTensor(), transforms.Normalize(0.5, 0.5)]
    data = datasets.ImageFolder(images, transforms.Compose(shrink))
    Trainer(
        accelerator="cpu",
        devices=int(ranks),
        strategy="ddp_find_unused_parameters_true",
        max_epochs=int(epochs),
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
    ).fit(model, DataLoader(data, 8, shuffle=True))


if __name__ == "__main__":
    main(*sys.argv[1:])
