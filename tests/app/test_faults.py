import pytest
import torch

from dist_medoid._app.trainer.faults import ChunkFaults, hooked, parse_fault

from ranks import Given, flat_gradient

CLEAN = torch.linspace(0.5, 1, 100)


def corrupted(spec, step=1, chunk=0, seed=0):
    model = Given([30, 70])
    injector = ChunkFaults([parse_fault(spec, 4)], list(model.parameters()), 10, seed)
    labels = injector.labels(step, chunk, torch.tensor([0, 3]))
    with hooked(injector.corruptions(step, chunk)):
        model(CLEAN).backward()
    gradient = flat_gradient(model).float()
    model.zero_grad()
    model(CLEAN).backward()
    assert torch.equal(flat_gradient(model).float(), CLEAN)  # the hooks are gone
    return gradient, labels.tolist()


def test_scale_hits_its_chunk_from_its_start():
    spec = "scale:chunk=2,factor=-4,start=5"
    assert torch.equal(corrupted(spec, 5, 2)[0], -4 * CLEAN)
    assert torch.equal(corrupted(spec, 4, 2)[0], CLEAN)
    assert torch.equal(corrupted(spec, 5, 1)[0], CLEAN)


def test_spikes_come_at_their_rate():
    factors = [corrupted("spike:rate=0.1", step)[0][-1].item() for step in range(1, 501)]
    assert set(factors) == {1, 1000}
    assert 30 < factors.count(1000) < 70


@pytest.mark.parametrize("tail", [1, 2])
def test_noise_is_symmetric_with_the_chosen_tail_index(tail):
    noise = torch.stack(
        [corrupted(f"noise:tail={tail}", step)[0] - CLEAN for step in range(1, 2001)]
    )
    largest = noise.norm(dim=1).sort(descending=True).values[:201]
    hill_estimate = 1 / (largest[:-1] / largest[-1]).log().mean().item()
    assert hill_estimate == pytest.approx(tail, rel=0.25)
    assert noise.sign().mean().abs() < 0.01


def test_nan_bit_flips_and_labels():
    assert corrupted("nan")[0].isnan().sum() == 1
    for bit in (0, 30, 31):
        flipped = corrupted(f"bitflip:bit={bit}")[0].view(torch.int32) ^ CLEAN.view(torch.int32)
        assert [value % 2**32 for value in flipped.tolist() if value] == [1 << bit]
    gradient, labels = corrupted("labels")
    assert torch.equal(gradient, CLEAN)
    assert labels == [9, 6]


def test_a_fault_depends_on_seed_step_and_chunk_alone():
    first = corrupted("noise", 3, 1, 7)[0]
    torch.manual_seed(99)
    assert torch.equal(corrupted("noise", 3, 1, 7)[0], first)
    for key in [(4, 1, 7), (3, 2, 7), (3, 1, 8)]:
        assert not torch.equal(corrupted("noise", *key)[0], first)
