"""Our rules beside a fixed clip, ZClip, AdaGC, a skipped step and centered clipping.

pip install zclip pytorch-optimizer byzfl
python -m benchmarks.accuracy.peers cifar10 CIFAR10 | text TEXT_FILE | awkward
python -m benchmarks.accuracy.peers banking77 FOLDER | rare-intents FOLDER | gsm8k FOLDER

Each result is kept in --out as it comes, so a second call runs only what is missing.
"""

import argparse
import json
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import torch
from torch import Tensor
from torch.nn.functional import cross_entropy

from benchmarks.accuracy import pretrained_jobs
from benchmarks.accuracy.healthy_jobs import JOBS, Job
from benchmarks.accuracy.peer_methods import CHUNKS, FINE_TUNE_METHODS, METHODS, Method
from benchmarks.harness import language_model_script, mean_and_spread, print_row
from dist_medoid._app.data import Dataset, load_data
from dist_medoid._app.experiments.comparison import load_comparison
from dist_medoid._app.trainer.faults import ChunkFaults, hooked, parse_fault
from dist_medoid._app.trainer.models import build_model

LANGUAGE_MODEL = language_model_script()
LEARNING_RATE = 3e-3
FINE_TUNES: dict[str, tuple[Callable[[Path], pretrained_jobs.Build], str]] = {
    "banking77": (pretrained_jobs.banking77, ".1f"),
    "rare-intents": (partial(pretrained_jobs.banking77, rare=True), ".1f"),
    "gsm8k": (pretrained_jobs.gsm8k, ".3f"),
}


@dataclass(frozen=True)
class Column:
    build: Callable[[], Job]
    style: str
    faults: Sequence[str] = ()


def cifar10(data: Dataset, *, flipped: bool = False) -> Job:
    model = build_model("small-cnn", 3, data.classes)

    def logits(images: Tensor) -> Tensor:
        outputs: Tensor = model((images.permute(0, 3, 1, 2) / 255 - 0.5) / 0.25)
        return outputs

    def loss(chunk: int) -> Tensor:
        chosen = torch.randint(len(data.train_labels), (64,))
        labels = data.train_labels[chosen]
        labels = data.classes - 1 - labels if flipped and chunk == 0 else labels
        return cross_entropy(logits(data.train_images[chosen]), labels)

    def accuracy() -> Tensor:
        model.eval()
        guesses = torch.cat([logits(images).argmax(1) for images in data.test_images.split(500)])
        return 100 * (guesses == data.test_labels).float().mean()

    return Job(model, loss, accuracy, LEARNING_RATE, 400)


def text(train: Tensor, test: Tensor, *, junk_rate: float = 0) -> Job:
    model, window_loss = LANGUAGE_MODEL["Transformer"](), LANGUAGE_MODEL["window_loss"]

    def loss(_chunk: int) -> Tensor:
        windows = train[torch.randint(len(train), (8,))]
        junk, is_junk = int(torch.randint(256, ())), torch.rand(()) < junk_rate
        result: Tensor = window_loss(model, windows.fill_(junk) if is_junk else windows)
        return result

    return Job(model, loss, lambda: window_loss(model, test[:1000]), LEARNING_RATE, 300)


def columns(job: str, source: str) -> dict[str, Column]:
    """The `cpu` preset's gradient faults, and then the job's own kind of bad data."""
    if job == "awkward":
        return {name: Column(build, style) for name, (build, style) in JOBS.items()}
    faults = {c.name: c.settings.get("fault", ()) for c in load_comparison("cpu").conditions}
    if job in FINE_TUNES:
        load, style = FINE_TUNES[job]
        tune = load(Path(source))
        return {
            "clean": Column(tune, style),
            "junk rows": Column(partial(tune, junk_rate=0.1), style),
            **{name: Column(tune, style, faults[name]) for name in ("spikes", "scaled")},
        }
    if job == "cifar10":
        build, style = partial(cifar10, load_data(source, image_size=16)), ".1f"
        bad_data = {"flipped labels": Column(partial(build, flipped=True), style)}
    else:
        build, style = partial(text, *LANGUAGE_MODEL["read_windows"](Path(source))), ".3f"
        bad_data = {"junk batches": Column(partial(build, junk_rate=0.1), style)}
    return {
        name: Column(build, style, specs)
        for name, specs in faults.items()
        if name != "flipped labels"
    } | bad_data


def run(column: Column, start: Callable[..., Method], seed: int, *, decays: bool) -> float:
    """The job's score, or NaN if it diverged. A seed gives every method the same batches."""
    torch.manual_seed(seed)
    job = column.build()
    method = start(job.model, job.learning_rate)
    faults = [parse_fault(spec, CHUNKS) for spec in column.faults]
    injector = ChunkFaults(faults, method.parameters, classes=0, seed=seed)
    for step in range(1, job.steps + 1):
        if decays:
            method.optimizer.param_groups[0]["lr"] = job.learning_rate * (
                1 - (step - 1) / job.steps
            )
        for (chunk,) in method.handle.split(torch.arange(CHUNKS)):
            with hooked(injector.corruptions(step, int(chunk))):
                job.loss(int(chunk)).backward()
            method.see_chunk()
        method.step()
        if not all(parameter.sum().isfinite() for parameter in method.parameters):
            return math.nan
    with torch.no_grad():
        return float(job.score())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("job", choices=["cifar10", "text", "awkward", *FINE_TUNES])
    parser.add_argument("source", nargs="?", default="", help="the path of the job's data")
    parser.add_argument("--methods", nargs="+", choices=METHODS)
    parser.add_argument("--seeds", type=int, nargs="+", default=range(3))
    parser.add_argument("--out", type=Path, default=Path("runs/peers"))
    arguments = parser.parse_args()
    if (arguments.job == "awkward") == bool(arguments.source):
        parser.error("awkward takes no source, and every other job takes one")
    is_fine_tune = arguments.job in FINE_TUNES
    methods = FINE_TUNE_METHODS if is_fine_tune else METHODS
    if strangers := set(arguments.methods or ()) - set(methods):
        parser.error(f"{arguments.job} is not run with {', '.join(strangers)}")
    torch.set_num_threads(1)
    table = columns(arguments.job, arguments.source)
    path = arguments.out / f"{arguments.job}.json"
    path.parent.mkdir(parents=True, exist_ok=True)
    kept: dict[str, float] = json.loads(path.read_text()) if path.exists() else {}

    def score(name: str, condition: str, seed: int) -> float:
        if (key := f"{arguments.source} / {name} / {condition} / {seed}") not in kept:
            kept[key] = run(table[condition], methods[name], seed, decays=is_fine_tune)
            path.write_text(json.dumps(kept, indent=0))
        return kept[key]

    print_row("Method", *table)
    print_row(*["---"] * (len(table) + 1))
    for name in arguments.methods or methods:
        cells = (
            mean_and_spread(
                [score(name, condition, seed) for seed in arguments.seeds], column.style
            )
            for condition, column in table.items()
        )
        print_row(name, *cells)


if __name__ == "__main__":
    main()
