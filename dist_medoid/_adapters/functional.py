"""The rules on a plain (M, d) tensor."""

import math

import torch
from torch import Tensor

from .._kernels.arithmetic import blend, check_clip, clip_, squared_norm, squared_norms
from .._kernels.distances import squared_distances
from .._kernels.gpu import figures_device
from .._kernels.weights import WeightInputs, WeightOptions, WeightRows, with_torch
from .._reducers.decision import plain_weights
from .._rules import DistanceRule, Rule
from .._rules.centered import CenteredClipping
from .._rules.combining import combine
from .._rules.distance import medoid
from .._rules.guard import Guard
from .._rules.names import resolve_rule, warn_if_unprotected
from .._rules.specs import check_has_its_clip


@torch.no_grad()
def medoid_index(gradients: Tensor) -> int:
    """Find the row with the smallest sum of Euclidean distances to the other rows.

    Args:
        gradients: A floating-point tensor of shape (M, d). Rows with NaN or Inf are left out.

    Returns:
        The row's index; of rows that tie, the lowest. If no row is finite it is 0, so that
        `gradients[index]` is non-finite, as the mean would be.

    >>> medoid_index(torch.tensor([[0.0], [1.0], [100.0]]))
    1
    """
    _check_gradients(gradients)
    warn_if_unprotected("medoid", len(gradients))
    squares = squared_distances(gradients.to(figures_device(gradients.device))).cpu()
    return int(plain_weights(squares, len(gradients), DistanceRule(medoid)).argmax())


@torch.no_grad()
def aggregate(gradients: Tensor, rule: str | Rule = "medoid", clip: float | None = None) -> Tensor:
    """Reduce M gradients to one with a rule, in this process alone.

    Args:
        gradients: A floating-point tensor of shape (M, d). Every rule but `mean` leaves out rows
            with NaN or Inf.
        rule: As for `attach`. `random` draws from torch's default generator. There is no history
            here, so centered clipping starts from zero, and the guards' limit is 3 or 1.5 times
            the lower median of these rows' norms.
        clip: Scale the result down to at most this norm.

    Returns:
        A new tensor of shape (d,), which holds NaN if every row was left out.

    >>> aggregate(torch.tensor([[3.0], [4.0], [100.0]]), clip=2)
    tensor([2.])
    """
    _check_gradients(gradients)
    check_clip(clip)
    check_has_its_clip(rule, clip)
    chunks = len(gradients)
    resolved = resolve_rule(rule, chunks)
    warn_if_unprotected(rule, chunks)
    if (device := figures_device(gradients.device)) != gradients.device:
        return aggregate(gradients.to(device), rule, clip).to(gradients.device)
    result = gradients.new_empty(gradients.shape[1])
    if resolved is None:
        blend(gradients, [1 / chunks] * chunks, result)
    elif isinstance(resolved, Guard):
        squares = squared_norms(gradients).cpu()
        limits, setup = (
            resolved.limits_without_past(squares),
            WeightOptions(chunks, strict=resolved.strict),
        )
        weights = WeightRows(*with_torch(WeightInputs.of(squares[:, None], limits, setup))).weights
        if weights.isnan().any():
            return result.fill_(math.nan)
        blend(gradients, (weights / chunks).tolist(), result)
    else:
        squares = squared_distances(gradients).cpu()
        weights = plain_weights(squares, chunks, resolved)
        if not weights.any():
            return result.fill_(math.nan)
        if isinstance(resolved, CenteredClipping):
            weights *= resolved.factors(squares[-chunks:].sqrt())
        combine(gradients, resolved, weights.tolist(), result)
    if clip is not None:
        clip_([result], squared_norm([result]), clip)
    return result


def _check_gradients(gradients: Tensor) -> None:
    if not isinstance(gradients, Tensor):
        raise TypeError(
            f"gradients must be one (M, d) tensor, not {type(gradients).__name__}; see torch.stack"
        )
    if not gradients.is_floating_point() or gradients.layout != torch.strided:
        raise TypeError(
            f"gradients must be dense and floating-point, not {gradients.layout} {gradients.dtype}"
        )
    if gradients.dim() != 2 or len(gradients) == 0:
        raise ValueError(
            f"gradients must have shape (M, d) with M >= 1, not {tuple(gradients.shape)}"
        )
