"""The paper's CIFAR-10 comparison on SLURM, through submitit.

python launch/compare_submitit.py [PRESET | FILE.toml] --partition gpu --gpus-per-node 4
"""

import sys

from dist_medoid.__main__ import main

if __name__ == "__main__":
    names_a_source = len(sys.argv) > 1 and not sys.argv[1].startswith("-")
    main(["submit", *([] if names_a_source else ["paper"]), *sys.argv[1:]])
