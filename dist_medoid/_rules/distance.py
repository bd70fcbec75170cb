"""Rules that turn the (M, M) float64 distances between finite chunks into M weights."""

import torch
from torch import Tensor

_TIE = 1e-13  # scores this close differ only by float64 rounding


def find_medoid(distances: Tensor) -> int:
    """The index with the smallest sum of distances; of equal sums, the lowest."""
    scores = distances.sum(1)
    best = scores.min()
    tied = (scores <= best * (1 + _TIE)).nonzero().flatten()
    if 2 < len(tied) < len(distances):
        among_tied = distances[tied][:, tied]
        # A distance of 1e30 absorbs every other term of a sum, and would let a lesser outlier
        # tie with the good chunks. Those that it ties are scored again without it.
        if among_tied.max() < 1e-9 * best:
            return int(tied[find_medoid(among_tied)])
    return int(tied[0])


def typical_distance(from_medoid: Tensor) -> Tensor:
    """The lower median of the other chunks' distances from the medoid."""
    return from_medoid.kthvalue(len(from_medoid) // 2 + 1).values


def find_inliers(distances: Tensor, multiple: float = 3.0) -> Tensor:
    """A mask of the chunks within `multiple` typical distances of the medoid."""
    from_medoid = distances[find_medoid(distances)]
    return from_medoid <= multiple * typical_distance(from_medoid)


def medoid(distances: Tensor) -> Tensor:
    """argmin_j sum_i |g_i - g_j| (Vukovic and Jakovetic, Algorithm 1).

    Unbiased under symmetric noise. It uses one chunk's samples, and needs most chunks good.
    """
    return _equal_weights(distances, find_medoid(distances))


def random(distances: Tensor) -> Tensor:
    """One chunk at random: the control for the medoid's smaller batch. Not robust."""
    return _equal_weights(distances, int(torch.randint(len(distances), (), device="cpu")))


def inlier_mean(distances: Tensor, multiple: float = 3.0) -> Tensor:
    """The mean of the chunks within `multiple` typical distances of the medoid.

    The plain mean on a clean step. A fault that stays inside the radius is averaged in.
    """
    return _equal_weights(distances, find_inliers(distances, multiple))


def krum(distances: Tensor, faulty: int | None = None) -> Tensor:
    """The chunk with the least sum of squared distances to its M - f - 2 nearest neighbours.

    From Blanchard et al. (2017), whose guarantee needs M > 2f + 2. At least one neighbour counts.
    """
    ranking, _ = _krum_ranking(distances, faulty)
    return _equal_weights(distances, ranking[:1])


def multi_krum(distances: Tensor, faulty: int | None = None) -> Tensor:
    """The mean of the M - f chunks with the best Krum scores (Blanchard et al., 2017).

    It drops f chunks on every step, good or bad.
    """
    ranking, faulty = _krum_ranking(distances, faulty)
    return _equal_weights(distances, ranking[: len(distances) - faulty])


def geometric_median(distances: Tensor) -> Tensor:
    """argmin_z sum_i |g_i - z|, by at most 500 of Weiszfeld's iterations.

    An iterate is z = sum_i w_i g_i, and with S the squared distances,
    |g_i - z|^2 = (Sw)_i - w'Sw/2. Every outlier keeps a bounded pull on the result.
    """
    from_medoid = distances[find_medoid(distances)]
    scale = typical_distance(from_medoid)
    if scale == 0:  # most chunks are the same point, so that point is the median
        return medoid(distances)
    near = from_medoid < 1e8 * scale  # further out, the identity above cancels to noise
    squares = (distances[near][:, near] / scale).square()
    gaps = (from_medoid[near] / scale).clamp(min=1)
    for _ in range(500):
        weights = 1 / gaps / (1 / gaps).sum()
        pulled = squares @ weights
        previous, gaps = gaps, (pulled - weights @ pulled / 2).clamp(min=1e-18).sqrt()
        if torch.allclose(gaps, previous, rtol=1e-8, atol=1e-8):
            break
    return torch.zeros_like(from_medoid).masked_scatter(near, weights)


def _krum_ranking(distances: Tensor, faulty: int | None) -> tuple[Tensor, int]:
    chunks = len(distances)
    if faulty is None:
        faulty = max((chunks - 3) // 2, 1)
    faulty = min(faulty, (chunks - 1) // 2)  # non-finite chunks may have been left out
    neighbours = max(chunks - faulty - 2, 1)
    nearest = distances.sort(1).values[:, 1 : 1 + neighbours]
    return nearest.square().sum(1).argsort(stable=True), faulty


def _equal_weights(distances: Tensor, chosen: int | Tensor) -> Tensor:
    weights = distances.new_zeros(len(distances))
    weights[chosen] = 1
    return weights / weights.sum()
