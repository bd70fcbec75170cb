"""How the sketch's pick compares with the exact medoid, on ResNet-18's gradients as it trains.

python -m benchmarks.accuracy.sketch_quality CIFAR10
"""

import argparse

import torch

from dist_medoid._app.data import load_data
from dist_medoid._app.trainer.learner import Learner
from dist_medoid._app.trainer.ranks import Ranks, choose_device
from dist_medoid._app.trainer.settings import Settings
from dist_medoid._app.trainer.task import Task
from dist_medoid._kernels.distances import squared_distances, unpack
from dist_medoid._kernels.sketch import CountSketch
from dist_medoid._rules.distance import find_medoid


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data")
    parser.add_argument("--steps", type=int, default=100)
    parser.add_argument("--chunks", type=int, default=4)
    parser.add_argument("--sketches", type=int, default=5, help="for each step")
    arguments = parser.parse_args()
    chunks, device = arguments.chunks, choose_device("auto")
    settings = Settings(model="resnet18", chunks=chunks)
    learner = Learner(Task.of(settings, load_data(arguments.data)), Ranks(0, 1), device)
    seen: dict[torch.Tensor, list[torch.Tensor]] = {p: [] for p in learner.model.parameters()}
    for parameter, its_gradients in seen.items():
        parameter.register_hook(its_gradients.append)

    sketch, excesses, worst_error = CountSketch(device), [], 0.0
    for step in range(1, arguments.steps + 1):
        learner.step(step)
        by_chunk = zip(*seen.values(), strict=True)
        gradients = torch.stack([torch.cat([g.flatten() for g in parts]) for parts in by_chunk])
        for its_gradients in seen.values():
            its_gradients.clear()
        exact, _ = unpack(squared_distances(gradients.double()), chunks)
        ours, _ = unpack(squared_distances(gradients), chunks)
        worst_error = max(worst_error, float((ours / exact - 1).nan_to_num().abs().max()))
        scores = exact.sum(1)
        for index in range(arguments.sketches):
            cells = torch.stack([sketch(gradient, f"{step}/{index}") for gradient in gradients])
            pick = find_medoid(unpack(squared_distances(cells), chunks)[0])
            excesses.append(float(scores[pick] / scores.min() - 1))
    print(f"the sketch agreed in {excesses.count(0) / len(excesses):.1%} of {len(excesses)} picks")
    print(f"its worst excess score was {max(excesses):.2%}")
    print(f"the exact pass's worst relative error against float64 was {worst_error:.1e}")


if __name__ == "__main__":
    main()
