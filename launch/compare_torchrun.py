"""The paper's CIFAR-10 comparison on this machine. It starts torchrun for each run.

python launch/compare_torchrun.py [PRESET | FILE.toml] [flags of dist-medoid compare]
"""

import sys

from dist_medoid.__main__ import main

if __name__ == "__main__":
    names_a_source = len(sys.argv) > 1 and not sys.argv[1].startswith("-")
    main(["compare", *([] if names_a_source else ["paper"]), *sys.argv[1:]])
