"""`dist-medoid run` on programs that we did not write. It downloads nothing.

python -m benchmarks.programs CHECKOUTS RESULTS --cifar10 FOLDER --text FOLDER

CHECKOUTS holds nanoGPT, nanochat, pytorch-image-models, diffusers, pytorch-lightning,
DeepSpeedExamples, detr, pytorch_geometric and MONAI's tutorials. Their dependencies and the other
programs must be installed. What one program pins for itself can go in
CHECKOUTS/PROGRAM/site-packages. Each run replaces its own folder in RESULTS, and the tables are of
all that is there.

A leak ends in a SIGKILL at a set step, so no cgroup counts it. A mismatch is one rank's extra
collective. Of two ranks, nothing shows whether one has made it or the other has skipped it.

The manual's tables are from these versions, with this done to them from outside:

nanoGPT 3adf61e1: moves to CUDA, pin_memory and set_device do nothing, and DDP gets no device_ids.
nanochat 92d63d4: we start a gloo group, make two collectives block, and turn compiling off.
timm aa4b5850: DDP gets no device_ids.
diffusers 58eb52c0: each rank gets a seed, and Accelerate is told to use the CPU.
TRL 1.20.0: GRPO gets a reward function of ours, through its own flag.
sentence-transformers 6.3.0: a driver seeds and calls its trainer, since its examples download data.
Lightning 7f0c3436: a driver seeds and fits the example's GAN, whose main takes one GPU and MNIST.
DeepSpeedExamples 45b4b715: each rank gets a seed, and CIFAR10 reads a folder. DeepSpeed is 0.20.4.
torchtitan 0.2.2: the CPU stands for its device, and its debug model is shrunk. It has 4 ranks.
ultralytics 8.4.190: its own launcher starts CPU ranks, and its validator stays on the CPU.
DETR 29901c5: the backbone is shallow and untrained, and the pictures have a tenth of the size.
PyG 2.8.1, with the example of 5c6461b23: a random graph for Reddit, and a simpler sampler.
MONAI 1.6.2, with the tutorial of b3c6c998: smaller crops.
LLaMA-Factory 0.9.5: nothing. It has its own launcher, and pins transformers 5.6.0.
open_clip 4.3.0: DDP gets no device_ids.

Those that ask for NCCL get gloo, and DETR, PyG and MONAI get the CPU when they ask for CUDA.
"""

import argparse
from pathlib import Path

from benchmarks.programs import table
from benchmarks.programs.catalog import PROGRAMS
from benchmarks.programs.inputs import Inputs
from benchmarks.programs.runs import RUNS, run


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("checkouts", type=Path)
    parser.add_argument("results", type=Path)
    parser.add_argument("--cifar10", type=Path, required=True, help="{train,test}/CLASS/*.jpg")
    parser.add_argument("--text", type=Path, required=True, help="holds gsm8k and banking77")
    parser.add_argument("--programs", nargs="+", choices=PROGRAMS, default=list(PROGRAMS))
    parser.add_argument("--runs", nargs="*", choices=RUNS, default=list(RUNS))
    parser.add_argument("--seed", type=int, default=0, help="of where the fatal faults strike")
    arguments = parser.parse_args()
    results = arguments.results.resolve()
    sources = arguments.checkouts, arguments.cifar10, arguments.text
    inputs = Inputs(results / "inputs", *(path.resolve() for path in sources))
    for program in arguments.programs:
        for name in arguments.runs:
            folder = results / program / name
            result = run(program, name, inputs, folder, arguments.seed)
            updates = [rank["updates"] for rank in result["ranks"]]
            print(f"{folder}: exit code {result['exit']}, updates {updates}", flush=True)
    print(*table.lines(results), sep="\n")


if __name__ == "__main__":
    main()
