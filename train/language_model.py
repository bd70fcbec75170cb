"""A small byte-level transformer: a model, data and a loss of one's own for the trainer.

    dist-medoid compare train/language_model.toml

It is also a script with its own DDP loop, which tries several rules on junk batches:

    torchrun --nproc-per-node 4 train/language_model.py TEXT_FILE
"""

import argparse
import os
import statistics
from pathlib import Path
from pydoc_data import topics

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import TensorDataset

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

    def forward(self, text: Tensor) -> Tensor:
        """The logits of the byte that follows each of `text`'s."""
        hidden = self.tokens(text.long()) + self.positions.weight
        mask = nn.Transformer.generate_square_subsequent_mask(CONTEXT, text.device)
        for layer in self.layers:
            hidden = layer(hidden, mask, is_causal=True)
        logits: Tensor = self.head(hidden)
        return logits


def next_byte_loss(logits: Tensor, targets: Tensor) -> Tensor:
    return nn.functional.cross_entropy(logits.flatten(0, 1), targets.flatten().long())


def text_data() -> tuple[TensorDataset, TensorDataset]:
    """The file that TEXT_FILE names, or else Python's own help texts."""
    train, test = read_windows(Path(os.environ.get("TEXT_FILE", topics.__file__)))
    return TensorDataset(train[:, :-1], train[:, 1:]), TensorDataset(test[:, :-1], test[:, 1:])


def read_windows(path: Path, device: torch.device | str = "cpu") -> tuple[Tensor, Tensor]:
    """Every window of the first nine tenths, and the last tenth's side by side."""
    text = torch.frombuffer(bytearray(path.read_bytes()), dtype=torch.uint8).to(device)
    cut = len(text) * 9 // 10
    return text[:cut].unfold(0, CONTEXT + 1, 1), text[cut:].unfold(0, CONTEXT + 1, CONTEXT)


def window_loss(model: nn.Module, windows: Tensor) -> Tensor:
    return next_byte_loss(model(windows[:, :-1]), windows[:, 1:])


def held_out_loss(
    text: tuple[Tensor, Tensor], method: str, corrupt_rate: float, steps: int, seed: int
) -> float:
    train, held_out = text
    torch.manual_seed(seed * dist.get_world_size() + dist.get_rank())
    model = DistributedDataParallel(Transformer().to(train.device))
    rule, clip = METHODS[method]
    dist_medoid.attach(model, rule=rule, clip=clip)
    optimizer = torch.optim.AdamW(model.parameters(), lr=3e-3)
    for _ in range(steps):
        windows = train[torch.randint(len(train), (BATCH,))]
        junk, is_corrupt = int(torch.randint(256, ())), torch.rand(()) < corrupt_rate
        optimizer.zero_grad()
        # A corrupt batch is one byte repeated, like padding or a damaged shard.
        window_loss(model, windows.fill_(junk) if is_corrupt else windows).backward()
        optimizer.step()
    with torch.no_grad():
        return float(window_loss(model.module, held_out[:1000]))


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
    text = read_windows(arguments.text, device)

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
