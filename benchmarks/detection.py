"""False alarms on clean steps, and steps to name the chunk under each fault.

python benchmarks/detection.py CIFAR10
"""

import argparse

from harness import print_row

from dist_medoid._app.data import Dataset, load_data
from dist_medoid._app.trainer.learner import Learner
from dist_medoid._app.trainer.ranks import Ranks, choose_device
from dist_medoid._app.trainer.settings import Settings

START, PATIENCE = 101, 100
FAULTS = [
    "scale:factor=-10",
    "scale:factor=10",
    "scale:factor=5",
    "scale:factor=2",
    "scale:factor=-1",
    "scale:factor=0",
    "nan:rate=1",
    "nan:rate=0.1",
    "spike:rate=0.01",
    "noise:scale=30",
    "noise:scale=3",
    "bitflip:bit=30",
    "bitflip:count=1",
    "labels:rate=1",
]


def learner_for(data: Dataset, seed: int, *faults: str) -> Learner:
    settings = Settings(chunks=4, fault=faults, seed=seed, on_suspect="ignore")
    return Learner(settings, data, Ranks(0, 1), choose_device("auto"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data")
    parser.add_argument("--clean-steps", type=int, default=5000)
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    data = load_data(arguments.data)

    learner, alarms = learner_for(data, 0), 0
    for step in range(1, arguments.clean_steps + 1):
        learner.step(step)
        alarms += any(chunk.suspect for chunk in learner.handle.health)
    outliers = sum(chunk.outlier for chunk in learner.handle.health)
    print(f"{arguments.clean_steps} clean steps: {alarms} with a suspect, {outliers} outliers\n")

    starts = []
    for seed in range(arguments.seeds):
        learner = learner_for(data, seed)
        for step in range(1, START):
            learner.step(step)
        starts.append(learner.state_dict())
    print_row("Fault on chunk 1", "Steps to name it, by seed", "Steps flagged")
    print_row("---", "---", "---")
    for fault in FAULTS:
        delays, flags = [], []
        for seed, state in enumerate(starts):
            learner = learner_for(data, seed, f"{fault},chunk=1")
            learner.load_state_dict(state)
            for delay in range(1, PATIENCE + 1):
                learner.step(START + delay - 1)
                assert learner.handle.last is not None
                flags.append(1 in learner.handle.last.rejected)
                if learner.handle.health[1].suspect:
                    delays.append(str(delay))
                    break
            else:
                delays.append("missed")
        print_row(f"`{fault}`", ", ".join(delays), f"{sum(flags) / len(flags):.0%}")


if __name__ == "__main__":
    main()
