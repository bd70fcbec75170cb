"""The rows of the FSDP2 table. Every figure is a ratio to stock FSDP2 within one run."""

import torch
from torch import nn

from benchmarks.harness import GUARDS, Action, fsdp_step, language_model_script, linear_stack
from benchmarks.speed.measures import GRADIENT_BYTES, LAYERS, Rows, peak_bytes, ratio
from dist_medoid._app.doctor.timing import interleave

RIVALS = (*GUARDS, "sharded", "sketch")


def _linear_step(model: nn.Module, inputs: torch.Tensor, set_up: str | None) -> Action:
    return fsdp_step(model, inputs, set_up, units=model.children())


def steps(device: torch.device) -> Rows:
    inputs = torch.randn(4, 750, device=device)
    rivals = {
        set_up or "stock": _linear_step(linear_stack(LAYERS), inputs, set_up)
        for set_up in (None, *RIVALS)
    }
    seconds = interleave(rivals, 21, device)
    for set_up in RIVALS:
        yield f"`{set_up}` step against stock FSDP2", ratio(seconds, set_up, "stock")


def language_model(device: torch.device) -> Rows:
    script = language_model_script()
    windows, rivals = torch.randint(256, (256, script["CONTEXT"] + 1), device=device), {}
    for set_up in (None, *RIVALS):
        model = script["Transformer"]()
        rivals[set_up or "stock"] = fsdp_step(
            model, windows, set_up, model.layers, script["window_loss"]
        )
    seconds = interleave(rivals, 21, device)
    for set_up in RIVALS:
        yield f"`{set_up}` language model against stock FSDP2", ratio(seconds, set_up, "stock")


def memory(device: torch.device) -> Rows:
    for times, rivals in [(1, RIVALS), (10, ("guard", "sharded"))]:
        stock = peak_bytes(device, times * LAYERS, None, _linear_step)
        for set_up in rivals:
            extra = peak_bytes(device, times * LAYERS, set_up, _linear_step) - stock
            yield (
                f"`{set_up}` memory over stock FSDP2, {times}x the parameters",
                f"{extra / (times * GRADIENT_BYTES):.2f} gradients",
            )
