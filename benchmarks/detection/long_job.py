"""A long healthy job with all that may look like a fault, to be run under `dist-medoid run`.

dist-medoid run -- torchrun --nproc-per-node 2 benchmarks/detection/long_job.py

It has warm restarts that reach a rate of 0, a curriculum of growing batches, a loader that fills a
cache, evaluation and saving on the first rank alone. Any incident is a false line.
"""

import io
from functools import cache

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader, Dataset, DistributedSampler

STEPS, SAMPLES, CLASSES = 20_000, 40_000, 8
TRUTH = torch.randn(32, CLASSES, generator=torch.Generator().manual_seed(0))


@cache
def decode(index: int) -> Tensor:
    return torch.randn(4096, generator=torch.Generator().manual_seed(index))


class Samples(Dataset[tuple[Tensor, Tensor]]):
    def __len__(self) -> int:
        return SAMPLES

    def __getitem__(self, index: int) -> tuple[Tensor, Tensor]:
        inputs = decode(index)[:32]
        return inputs, (inputs @ TRUTH).argmax()


def main() -> None:
    dist.init_process_group("gloo")
    net = nn.Sequential(nn.Linear(32, 64), nn.ReLU(), nn.Linear(64, CLASSES))
    model, data = DistributedDataParallel(net), Samples()
    optimizer = torch.optim.AdamW(model.parameters(), 3e-3)
    schedule = torch.optim.lr_scheduler.CosineAnnealingWarmRestarts(optimizer, 2500)
    sampler, step = DistributedSampler[tuple[Tensor, Tensor]](data), 0
    while step < STEPS:
        sampler.set_epoch(step)
        for inputs, labels in DataLoader(data, 16 + step // 1000, sampler=sampler):
            optimizer.zero_grad()
            nn.functional.cross_entropy(model(inputs), labels, label_smoothing=0.1).backward()
            optimizer.step()
            schedule.step()
            if (step := step + 1) % 1000 == 0 and dist.get_rank() == 0:
                with torch.no_grad():
                    right = sum(
                        int(net(x).argmax() == y) for x, y in map(data.__getitem__, range(5000))
                    )
                torch.save([net.state_dict(), optimizer.state_dict()], io.BytesIO())
                print(f"step {step}: {right / 5000:.1%}", flush=True)
            if step == STEPS:
                break
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
