"""Steps to name the chunk under each fault, and false alarms where no chunk is to blame.

python -m benchmarks.detection.suspects faults CIFAR10
python -m benchmarks.detection.suspects alike CIFAR10
python -m benchmarks.detection.suspects text TEXT_FILE
python -m benchmarks.detection.suspects simulated
"""

import argparse
import copy
import itertools
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch

import dist_medoid
from benchmarks.harness import language_model_script, print_row
from dist_medoid._app.data import Dataset, load_data
from dist_medoid._app.trainer.learner import Learner
from dist_medoid._app.trainer.ranks import Ranks, choose_device
from dist_medoid._app.trainer.settings import Settings
from dist_medoid._app.trainer.task import Task
from dist_medoid._monitor.health import ChunkHealth, Health

START, PATIENCE = 101, 250
FAULTS = [
    "scale:factor=-10",
    "loss:-10",
    "scale:factor=2",
    "loss:2",
    "scale:factor=0.5",
    "scale:factor=0",
    "scale:factor=-1",
    "labels:rate=1",
    "noise:scale=3",
    "nan:rate=1",
    "nan:rate=0.1",
    "spike:rate=0.1",
    "spike:rate=0.01",
]


def learner_for(data: Dataset, rule: str, seed: int, *faults: str, chunks: int = 4) -> Learner:
    settings = Settings(rule=rule, chunks=chunks, fault=faults, seed=seed, on_suspect="ignore")
    return Learner(Task.of(settings, data), Ranks(0, 1), choose_device("auto"))


def scale_losses(model: torch.nn.Module, factor: float, bad: set[int], chunks: int) -> None:
    """Unlike a fault in the gradient, this shows in the error."""
    turns = itertools.cycle(range(chunks))

    def spoil(_model: object, _inputs: object, outputs: torch.Tensor) -> None:
        if next(turns) in bad:
            outputs.register_hook(lambda gradient: factor * gradient)

    model.register_forward_hook(spoil)


def suspects(handle: dist_medoid.Handle) -> set[int]:
    return {index for index, chunk in enumerate(handle.health) if chunk.suspect}


def faults(arguments: argparse.Namespace) -> None:
    data, rule = load_data(arguments.source), arguments.rule
    print_row("Fault", "Bad chunks", "Steps to name them, by seed", "Signs")
    print_row(*["---"] * 4)
    for chunks, bad, kinds in [(4, {1}, FAULTS), (8, {1, 6}, [FAULTS[i] for i in (0, 2, 6, 7)])]:
        starts = []
        for seed in range(arguments.seeds):
            learner = learner_for(data, rule, seed, chunks=chunks)
            for step in range(1, START):
                learner.step(step)
            starts.append(learner.state_dict())
        for kind in kinds:
            delays, signs = [], set[str]()
            for seed, state in enumerate(starts):
                in_loss = kind.startswith("loss:")
                specs = (f"{kind},chunk={chunk}" for chunk in bad if not in_loss)
                learner = learner_for(data, rule, seed, *specs, chunks=chunks)
                if in_loss:
                    scale_losses(learner.model, float(kind.removeprefix("loss:")), bad, chunks)
                learner.load_state_dict(copy.deepcopy(state))
                named, delay = set[int](), 0
                while not named >= bad and delay < PATIENCE:
                    learner.step(START + delay)
                    named, delay = named | suspects(learner.handle), delay + 1
                delays.append(str(delay) if named == bad else "wrong" if named - bad else "missed")
                signs.update(*(learner.handle.health[chunk].signs for chunk in bad))
            row = f"{len(bad)} of {chunks}", ", ".join(delays), ", ".join(sorted(signs))
            print_row(f"`{kind}`", *row)


def count_alarms(
    name: str, step: Callable[[int], object], handle: dist_medoid.Handle, steps: int
) -> None:
    alarms = 0
    for index in range(1, steps + 1):
        step(index)
        alarms += bool(suspects(handle))
    limited = sum(chunk.limited for chunk in handle.health)
    print(f"{name}: a suspect in {alarms} of {steps} steps; {limited} chunks limited", flush=True)


def alike(arguments: argparse.Namespace) -> None:
    data = load_data(arguments.source)
    for rule, specs in [
        ("guard", []),
        ("guard-strict", ["spike:rate=0.1"]),
        ("guard-strict", ["noise:scale=3"]),
    ]:
        learner = learner_for(data, rule, 0, *specs)
        count_alarms(f"{rule}, {' '.join(specs) or 'clean'}", learner.step, learner.handle, 2000)


def text(arguments: argparse.Namespace) -> None:
    script = language_model_script()
    content = torch.frombuffer(bytearray(Path(arguments.source).read_bytes()), dtype=torch.uint8)
    windows = content.unfold(0, script["CONTEXT"] + 1, 1)
    torch.manual_seed(0)
    model = script["Transformer"]()
    handle = dist_medoid.chunked(model, 4, arguments.rule, on_suspect="ignore")
    optimizer = torch.optim.AdamW(model.parameters(), lr=3e-3)

    def step(_index: int) -> None:
        for (batch,) in handle.split(windows[torch.randint(len(windows), (4 * script["BATCH"],))]):
            script["window_loss"](model, batch).backward()
        optimizer.step()

    count_alarms(f"{arguments.rule}, language model", step, handle, 2000)


def simulated(arguments: argparse.Namespace) -> None:
    """Independent steps, with norms spread so widely that no minimum of effect hides anything."""
    random = np.random.default_rng(0)
    for chunks in (4, 64, 1024):
        health = Health([ChunkHealth((i,), ("",)) for i in range(chunks)], excludes=False)
        everyone, alarms = np.ones(chunks, np.bool_), 0
        for _ in range(arguments.steps // 1000):
            all_norms, agreements = np.exp(random.normal(size=(2, 1000, chunks)))
            flags = all_norms > 3 * np.median(all_norms, axis=1, keepdims=True)
            for norms, agreement, flagged in zip(all_norms, agreements, flags, strict=True):
                health.observe(norms, agreement, finite=everyone, flagged=flagged)
                alarms += bool(health.suspects)
        print(f"M = {chunks}: a suspect in {alarms} of {arguments.steps} steps", flush=True)


def main() -> None:
    measures = {measure.__name__: measure for measure in (faults, alike, text, simulated)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("measure", choices=measures)
    parser.add_argument("source", nargs="?")
    parser.add_argument("--rule", default="guard")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--steps", type=int, default=1_000_000, help="to simulate")
    arguments = parser.parse_args()
    if arguments.source is None and arguments.measure != "simulated":
        parser.error(f"{arguments.measure} needs the path of its data")
    measures[arguments.measure](arguments)


if __name__ == "__main__":
    main()
