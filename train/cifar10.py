"""The paper's run: ResNet-18 on CIFAR-10 for 20,000 steps. Takes `dist-medoid train`'s flags.

torchrun --nproc-per-node 4 train/cifar10.py --clip 5
"""

import sys

from dist_medoid.__main__ import main

if __name__ == "__main__":
    paper = ["--data=cifar10", "--model=resnet18", "--steps=20000", "--eval-every=500"]
    main(["train", *paper, *sys.argv[1:]])
