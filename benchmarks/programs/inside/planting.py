"""Plants one fatal fault in a rank of any program that steps a torch optimizer.

Call `plant` in each rank before the program starts, as from a `sitecustomize`. The rank that is
struck first writes down the truth, and `truth.score` holds a verdict against it.
"""

import json
import os
import re
import signal
import sys
import traceback
from dataclasses import asdict
from datetime import timedelta
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist
from torch import nn

from benchmarks.programs.inside.patching import replace, unseen
from benchmarks.programs.inside.probe import after_each_update
from benchmarks.programs.truth import LEAK_BYTES, Fault

_NOT_THE_PROGRAM = re.compile(r"^<|/python3\.\d+/(?!site-packages)|/(torch|dist_medoid)/")


def plant(fault: Fault, truth: Path) -> None:
    """An exception is torch's own, for an input that is too narrow. A leak ends in a kill."""
    updates, leaked = 0, []

    def strike() -> None:
        truth.write_text(json.dumps(asdict(fault) | {"lines": _lines_of_the_program()}))
        if fault.kind in ("kill", "leak"):
            os.kill(os.getpid(), signal.SIGKILL)
        elif fault.kind == "mismatch" and fault.collective == "barrier":
            dist.barrier()
        elif fault.kind == "mismatch":
            dist.all_reduce(torch.ones(fault.values))

    def before_forward(module: nn.Module, inputs: tuple[Any, ...]) -> Any:
        weight = module._parameters.get("weight")
        if weight is None or weight.dim() < 2 or isinstance(module, nn.Embedding):
            return None
        if not (module.training and torch.is_grad_enabled()) or truth.exists():
            return None
        strike()
        if fault.kind != "exception":
            return None
        return inputs[0][..., 1:] if weight.dim() == 2 else inputs[0][:, 1:]

    def after_update() -> None:
        nonlocal updates
        if dist.get_rank() != fault.rank:
            return
        updates += 1
        if fault.kind == "leak":
            leaked.append(torch.ones(LEAK_BYTES, dtype=torch.uint8))
        if fault.place == "update" and updates == fault.step:
            strike()
        elif fault.place == "forward" and updates == fault.step - 1:
            nn.modules.module.register_module_forward_pre_hook(before_forward)

    for function in (strike, before_forward, after_update):
        unseen(function)
    after_each_update(after_update)


def shorten_time_outs(seconds: float) -> None:
    """Of every group, so that a hang ends soon."""

    def shortened(original: Any) -> Any:
        def call(*args: Any, **kwargs: Any) -> Any:
            return original(*args, **kwargs | {"timeout": timedelta(seconds=seconds)})

        return call

    for name in ("init_process_group", "new_group"):
        replace(dist, **{name: shortened(getattr(dist, name))})


def _lines_of_the_program() -> list[str]:
    """The innermost that is not installed. If the whole program is installed, any of its own."""
    frames = [
        (frame.f_code.co_filename, line)
        for frame, line in traceback.walk_stack(sys._getframe(1))
        if not _NOT_THE_PROGRAM.search(frame.f_code.co_filename)
    ]
    own = [frame for frame in frames if "/site-packages/" not in frame[0]]
    return [f"{Path(file).name}:{line}" for file, line in own[:1] or frames]
