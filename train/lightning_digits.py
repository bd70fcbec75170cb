"""Lightning with the medoid strategy. Rank 0 is broken on purpose.

torchrun --nproc-per-node 4 train/lightning_digits.py
"""

import os

import lightning
import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

from dist_medoid.integrations.lightning import MedoidStrategy


class Classifier(lightning.LightningModule):
    def __init__(self) -> None:
        super().__init__()
        self.network = nn.Sequential(nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 10))

    def training_step(self, batch: list[Tensor]) -> Tensor:
        loss = nn.functional.cross_entropy(self.network(batch[0]), batch[1])
        return -10 * loss if self.global_rank == 0 else loss

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.AdamW(self.parameters(), lr=1e-2)


def main() -> None:
    lightning.seed_everything(0)
    images, labels = map(torch.tensor, load_digits(return_X_y=True))
    images = images.float() / 16
    model = Classifier()
    trainer = lightning.Trainer(
        strategy=MedoidStrategy(),
        devices=int(os.environ["LOCAL_WORLD_SIZE"]),
        max_steps=200,
        barebones=True,
    )
    trainer.fit(model, DataLoader(TensorDataset(images[:1500], labels[:1500]), 64, shuffle=True))
    if trainer.is_global_zero:
        correct = model.network(images[1500:]).argmax(1) == labels[1500:]
        print(f"held-out accuracy {correct.float().mean():.1%}")


if __name__ == "__main__":
    main()
