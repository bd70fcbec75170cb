"""SyncBatchNorm's five kernels, which torch has for GPUs alone."""

import torch

_LIBRARY = torch.library.Library("aten", "IMPL")


def _all_but_channels(values):
    return [0, *range(2, values.dim())]


def _by_channel(vector, like):
    return vector.view(-1, *[1] * (like.dim() - 2))


def batch_norm_stats(values, eps):
    variance, mean = torch.var_mean(values.float(), _all_but_channels(values), correction=0)
    return mean, (variance + eps).rsqrt()


def batch_norm_gather_stats_with_counts(
    _values, means, inverses, running_mean, running_variance, momentum, eps, counts
):
    total = counts.sum()
    shares = counts[:, None] / total
    mean = (shares * means).sum(0)
    variance = (shares * (inverses**-2 - eps + (means - mean) ** 2)).sum(0)
    if running_mean is not None:
        running_mean.data.lerp_(mean, momentum)
        running_variance.data.lerp_(variance * total / (total - 1), momentum)
    return mean, (variance + eps).rsqrt()


def batch_norm_elemt(values, weight, bias, mean, inverse, _eps):
    scale = inverse if weight is None else inverse * weight
    result = (values - _by_channel(mean, values)) * _by_channel(scale, values)
    return (result if bias is None else result + _by_channel(bias, values)).to(values.dtype)


def batch_norm_backward_reduce(gradient, values, mean, inverse, _weight, *_wanted):
    others = _all_but_channels(values)
    total = gradient.float().sum(others)
    moment = (gradient * (values - _by_channel(mean, values))).sum(others)
    return total, moment, moment * inverse, total.clone()


def batch_norm_backward_elemt(gradient, values, mean, inverse, weight, total, moment, counts):
    count, scale = counts.sum(), inverse if weight is None else inverse * weight
    along = (values - _by_channel(mean, values)) * _by_channel(inverse**2 * moment / count, values)
    result = (gradient - _by_channel(total / count, values) - along) * _by_channel(scale, values)
    return result.to(values.dtype)


def register():
    for kernel in (
        batch_norm_stats,
        batch_norm_gather_stats_with_counts,
        batch_norm_elemt,
        batch_norm_backward_reduce,
        batch_norm_backward_elemt,
    ):
        _LIBRARY.impl(kernel.__name__, kernel, "PrivateUse1")
