"""Compiles csrc/ once for each version of it and of torch. Run it to build ahead of the tests."""

import hashlib
import os
import subprocess
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path

SOURCES = Path(__file__).with_name("csrc")
CACHE = Path(__file__).parents[3] / "build" / "simulator"
COMPILER = os.environ.get("CXX", "g++")


def built():
    """The library's path. Of several callers at once, one compiles and the others wait."""
    from filelock import FileLock  # which a machine that only runs the GPU's tests may lack

    torch = Path(find_spec("torch").origin).parent
    flags = ["-std=c++20", "-O1", "-shared", "-fPIC", f"-isystem{torch}/include", f"-L{torch}/lib"]
    texts = [path.read_text() for path in sorted(SOURCES.iterdir())]
    key = hashlib.sha256(repr((version("torch"), flags, texts)).encode()).hexdigest()
    library = CACHE / f"{key[:16]}.so"
    CACHE.mkdir(parents=True, exist_ok=True)
    with FileLock(library.with_suffix(".lock")):
        if not library.exists():
            _compile(flags, partial := library.with_suffix(".partial"))
            partial.replace(library)
    return library


def _compile(flags, target):
    """As one unit, since most of the time goes into reading torch's headers."""
    unit = "".join(f'#include "{path}"\n' for path in sorted(SOURCES.glob("*.cpp")))
    command = [COMPILER, *flags, "-xc++", "-", "-lc10", "-ltorch_cpu", "-o", target]
    subprocess.run(command, input=unit, text=True, check=True)


if __name__ == "__main__":
    print(built())
