"""Reading a tensor whatever its kind: sharded, subclassed or plain."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parallel.distributed import _find_tensors


def is_plain(tensor: Any) -> bool:
    """Whether its values lie in one array."""
    if type(tensor) not in (Tensor, nn.Parameter):
        return False
    is_odd = tensor.is_nested or tensor.is_meta or tensor.is_quantized or tensor._is_zerotensor()
    return tensor.layout is torch.strided and not is_odd


def size_of(parameter: Tensor) -> int:
    """Under ZeRO 3, a parameter is empty between its uses."""
    return int(getattr(parameter, "ds_numel", parameter.numel()))


def local(tensor: Tensor) -> Tensor:
    """This rank's values. Autograd does not see writes to them."""
    values: Tensor = getattr(tensor, "_local_tensor", tensor).data
    return values


def tensors_in(value: object) -> list[Tensor]:
    """The tensors in a forward's arguments or outputs, in order."""
    return list(_find_tensors(value))
