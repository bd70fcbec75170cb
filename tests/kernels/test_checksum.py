"""The checksum sees every flipped bit and every swap, and agrees with Python's whole numbers."""

import random

import pytest
import torch

from dist_medoid._kernels.checksum import bytes_of, checksum

CPU = torch.device("cpu")


def of(*tensors):
    return int(checksum(map(bytes_of, tensors), CPU))


def test_it_goes_by_the_bytes_and_not_by_how_they_are_cut():
    words = torch.randint(-(2**31), 2**31, (300_000,), dtype=torch.int32)
    halves = words.view(torch.int16)
    assert of(words[:7], words[7:]) == of(halves[:1], halves[1:]) == of(words) != of(words.flip(0))


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float64])
def test_a_flipped_bit_or_a_swap_shows_within_and_across_blocks(dtype):
    draw, values = random.Random(0), torch.randn(600_001).to(dtype)
    before = of(values)
    for _ in range(40):
        flipped, swapped = values.clone(), values.clone()
        flipped.view(torch.uint8)[draw.randrange(values.nbytes)] ^= 1 << draw.randrange(8)
        first = draw.randrange(300_000)
        second = first + draw.choice([1, 2, 1024 // values.itemsize, 299_999])
        swapped[[first, second]] = values[[second, first]]
        assert of(flipped) != before
        assert (of(swapped) != before) == (values[first] != values[second])


def test_any_layout_is_read_as_its_own_values_alone():
    whole = torch.randn(4, 6, 5, 5)
    assert of(whole.to(memory_format=torch.channels_last)) == of(
        whole.permute(0, 2, 3, 1).contiguous()
    )
    assert of(whole[:, :3]) == of(whole[:, :3].clone())
    assert of(torch.tensor(1.5), torch.empty(0), whole.to_sparse()) == of(torch.tensor([1.5]))
