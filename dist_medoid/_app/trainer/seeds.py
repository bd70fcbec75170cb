"""Random streams that depend on their key alone, never on what was drawn before.

A GPU draws other numbers from a key than a CPU does.
"""

import hashlib
import random

import numpy as np
import torch


def derive_seed(*key: int | str) -> int:
    return int.from_bytes(hashlib.blake2b(repr(key).encode(), digest_size=7).digest(), "big")


def generator(*key: int | str, device: torch.device | str = "cpu") -> torch.Generator:
    return torch.Generator(device).manual_seed(derive_seed(*key))


def seed_everything(seed: int, *, devices: bool = True) -> None:
    """Seed the global generators, from which a user's model and transforms draw."""
    torch.default_generator.manual_seed(seed)
    if devices and (accelerator := torch.accelerator.current_accelerator()) is not None:
        runtime = torch.get_device_module(accelerator)
        if hasattr(runtime, "is_initialized") and runtime.is_initialized():
            runtime.manual_seed(seed)
    random.seed(seed)
    np.random.seed(seed % 2**32)
