"""Plants one fatal fault in a rank of any program that steps a torch optimizer.

Call `plant` in each rank before the program starts, as from a `sitecustomize`. The rank that is
struck first writes down the truth, and `score` holds a verdict against it.
"""

import json
import os
import re
import signal
import sys
import traceback
from dataclasses import asdict, dataclass
from datetime import timedelta
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist
from torch import nn
from torch.optim import optimizer as optimizers

KINDS = "exception", "kill", "leak", "mismatch"
LEAK_BYTES = 10_000_000  # a step
_NOT_THE_PROGRAM = re.compile(r"^<|/python3\.\d+/(?!site-packages)|/(torch|dist_medoid)/")


@dataclass(frozen=True)
class Fault:
    kind: str
    rank: int
    step: int  # from 1, in updates of any optimizer. It is 2 or more
    place: str = "forward"  # in the step's first linear layer, or at its "update"
    collective: str = "all_reduce"  # the extra one, or "barrier"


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
            dist.all_reduce(torch.ones(1))

    def before_forward(module: nn.Module, inputs: tuple[Any, ...]) -> Any:
        is_due = isinstance(module, nn.Linear) and module.training and torch.is_grad_enabled()
        if not is_due or truth.exists():
            return None
        strike()
        return inputs[0][..., 1:] if fault.kind == "exception" else None

    def after_update(*_: object) -> None:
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

    # Code with no file is nobody's, so the fault lies in the program's line that led here.
    for function in (strike, before_forward, after_update):
        function.__code__ = function.__code__.replace(co_filename="<string>")
    optimizers.register_optimizer_step_post_hook(after_update)


def shorten_time_outs(seconds: float) -> None:
    """Of every group, so that a hang ends soon."""

    def shortened(original: Any) -> Any:
        def call(*args: Any, **kwargs: Any) -> Any:
            return original(*args, **kwargs | {"timeout": timedelta(seconds=seconds)})

        call.__code__ = call.__code__.replace(co_filename="<string>")
        return call

    for name in ("init_process_group", "new_group"):
        setattr(dist, name, shortened(getattr(dist, name)))


def score(truth: dict[str, Any], ending: dict[str, Any]) -> dict[str, str]:
    """`ending` is the verdict's, from `dist-medoid incidents --json`."""
    text, rank = " ".join(ending["lines"]), ending["rank"]
    found = {
        "rank": "not named" if rank is None else "right" if rank == truth["rank"] else "wrong",
        "step": "right" if ending["step"] == truth["step"] else "wrong",
    }
    if truth["kind"] in ("exception", "mismatch"):  # SIGKILL leaves no stack
        is_told = any(re.search(rf"\({re.escape(line)}\b", text) for line in truth["lines"])
        found["line"] = "right" if is_told else "missed"
    if truth["kind"] == "leak":
        told = re.search(r"grown by ([\d.]+) MB a step", text)
        is_near = told and 0.7 < float(told[1]) * 1e6 / LEAK_BYTES < 1.5
        found["growth"] = "right" if is_near else "wrong" if told else "missed"
    return found


def _lines_of_the_program() -> list[str]:
    """The innermost that is not installed. If the whole program is installed, any of its own."""
    frames = [
        (frame.f_code.co_filename, line)
        for frame, line in traceback.walk_stack(sys._getframe(1))
        if not _NOT_THE_PROGRAM.search(frame.f_code.co_filename)
    ]
    own = [frame for frame in frames if "/site-packages/" not in frame[0]]
    return [f"{Path(file).name}:{line}" for file, line in own[:1] or frames]
