"""A small byte-level transformer with AdamW: several rules, on clean and on corrupt batches.

torchrun --nproc-per-node 4 train/language_model.py TEXT_FILE
"""

import argparse
import os
import statistics
from pathlib import Path

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

import dist_medoid

CONTEXT, WIDTH, BATCH = 32, 64, 16
METHODS = {
    "mean": ("mean", None),
    "clipped mean": ("mean", 1.0),
    "medoid": ("medoid", None),
    "inlier-mean": ("inlier-mean", None),
    "guard": ("guard", None),
    "guard-strict": ("guard-strict", None),
}


class Transformer(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.tokens, self.positions = nn.Embedding(256, WIDTH), nn.Embedding(CONTEXT, WIDTH)
        self.layers = nn.ModuleList(
            nn.TransformerEncoderLayer(WIDTH, 4, 4 * WIDTH, 0, batch_first=True, norm_first=True)
            for _ in range(2)
        )
        self.head = nn.Sequential(nn.LayerNorm(WIDTH), nn.Linear(WIDTH, 256))

    def forward(self, windows: Tensor) -> Tensor:
        """The loss of predicting each byte from those before it."""
        hidden = self.tokens(windows[:, :-1]) + self.positions.weight
        mask = nn.Transformer.generate_square_subsequent_mask(CONTEXT, windows.device)
        for layer in self.layers:
            hidden = layer(hidden, mask, is_causal=True)
        return nn.functional.cross_entropy(
            self.head(hidden).flatten(0, 1), windows[:, 1:].flatten()
        )


def held_out_loss(text: Tensor, method: str, corrupt_rate: float, steps: int, seed: int) -> float:
    cut = len(text) * 9 // 10
    train, held_out = (
        text[:cut].unfold(0, CONTEXT + 1, 1),
        text[cut:].unfold(0, CONTEXT + 1, CONTEXT),
    )
    torch.manual_seed(seed * dist.get_world_size() + dist.get_rank())
    model = DistributedDataParallel(Transformer().to(text.device))
    rule, clip = METHODS[method]
    dist_medoid.attach(model, rule=rule, clip=clip)
    optimizer = torch.optim.AdamW(model.parameters(), lr=3e-3)
    for _ in range(steps):
        windows = train[torch.randint(len(train), (BATCH,))].long()
        junk, is_corrupt = int(torch.randint(256, ())), torch.rand(()) < corrupt_rate
        optimizer.zero_grad()
        # A corrupt batch is one byte repeated, like padding or a damaged shard.
        model(windows.fill_(junk) if is_corrupt else windows).backward()
        optimizer.step()
    with torch.no_grad():
        return float(model.module(held_out[:1000].long()))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("text", type=Path)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--steps", type=int, default=300)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--corrupt-rate", type=float, default=0.1, help="for each rank and step")
    arguments = parser.parse_args()
    if not arguments.text.is_file() or arguments.text.stat().st_size < 1000:
        parser.error(f"{arguments.text} must be a file of at least 1,000 bytes")
    device = torch.device("cpu")
    if torch.cuda.is_available():
        device = torch.device("cuda", int(os.environ["LOCAL_RANK"]))
        torch.cuda.set_device(device)
    dist.init_process_group("nccl" if device.type == "cuda" else "gloo")
    text = torch.frombuffer(bytearray(arguments.text.read_bytes()), dtype=torch.uint8).to(device)

    for name, rate in (("clean", 0.0), ("corrupt", arguments.corrupt_rate)):
        for method in arguments.methods:
            seeds = range(arguments.seeds)
            losses = [held_out_loss(text, method, rate, arguments.steps, seed) for seed in seeds]
            spread = f" ± {statistics.stdev(losses):.3f}" if len(losses) > 1 else ""
            if dist.get_rank() == 0:
                print(f"{name:8}{method:13} held-out loss {statistics.fmean(losses):.3f}{spread}")
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
