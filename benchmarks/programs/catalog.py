"""How each program is started and shrunk."""

import importlib.util
import math
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from benchmarks.programs import inputs as made
from benchmarks.programs.inputs import Inputs

_DRIVERS = Path(__file__).parent / "drivers"


@dataclass(frozen=True)
class Size:
    ranks: int
    steps: int
    output: Path

    def epochs(self, batch: int) -> int:
        return math.ceil(self.steps * batch / made.IMAGES)


@dataclass(frozen=True)
class Job:
    launcher: list[str]
    script: Path | str  # or a module
    flags: str  # split as a shell would
    directory: Path | None = None
    shims: tuple[str, ...] = ()
    environment: dict[str, str] = field(default_factory=dict)
    loader: str = "torch.utils.data.dataloader._BaseDataLoaderIter.__next__"
    updates: int = 1  # of an optimizer, for each batch


def _torchrun(size: Size) -> list[str]:
    flags = f"--standalone --local-addr 127.0.0.1 --nproc-per-node {size.ranks}"
    return [sys.executable, "-m", "torch.distributed.run", *flags.split()]


def nanogpt(inputs: Inputs, size: Size, compiles: bool) -> Job:
    return Job(
        _torchrun(size),
        "train.py",
        f"--dataset='{inputs.get(made.characters)}' --out_dir='{size.output}' --backend=gloo "
        f"--dtype=float32 --compile={compiles} --n_layer=2 --n_head=2 --n_embd=64 --block_size=64 "
        f"--batch_size=4 --gradient_accumulation_steps={2 * size.ranks} --dropout=0.1 "
        f"--max_iters={size.steps - 1} --warmup_iters=10 --eval_interval=50 --eval_iters=2",
        inputs.checkouts / "nanoGPT",
        ("cuda_is_the_cpu", "no_device_ids"),
        loader="numpy.memmap",
    )


def nanochat(inputs: Inputs, size: Size) -> Job:
    return Job(
        [*_torchrun(size), "-m", "--"],
        "scripts.base_train",
        "--device-type=cpu --run=dummy --depth=2 --aspect-ratio=32 --head-dim=32 --max-seq-len=64 "
        f"--window-pattern=L --device-batch-size=4 --total-batch-size={256 * size.ranks} "
        f"--num-iterations={size.steps} --warmup-steps=10 --eval-every=50 --eval-tokens=1024 "
        f"--core-metric-every=-1 --sample-every=-1 --model-tag='{size.output}'",
        inputs.checkouts / "nanochat",
        ("gloo_group",),
        {"NANOCHAT_BASE_DIR": str(inputs.get(made.shards)), "TORCHDYNAMO_DISABLE": "1"},
        "nanochat.dataloader.tokenizing_distributed_data_loader_with_state_bos_bestfit",
    )


def timm(inputs: Inputs, size: Size, model: str) -> Job:
    return Job(
        [*_torchrun(size), "--"],
        "train.py",
        f"--data-dir '{inputs.get(made.images)}' --val-split test --output '{size.output}' "
        f"--device cpu --model {model} --img-size 32 --batch-size 8 --mixup 0.8 --cutmix 1.0 "
        "--drop-path 0.1 --model-ema --opt adamw --warmup-epochs 0 --workers 1 --no-prefetcher "
        f"--epochs {size.epochs(8 * size.ranks)} --log-interval 5",
        inputs.checkouts / "pytorch-image-models",
        ("no_device_ids",),
    )


def diffusers(inputs: Inputs, size: Size, target: str) -> Job:
    return Job(
        [*_torchrun(size), "--"],
        inputs.checkouts
        / "diffusers/examples/unconditional_image_generation/train_unconditional.py",
        f"--train_data_dir '{inputs.get(made.images) / 'train'}' --output_dir '{size.output}' "
        f"--model_config_name_or_path '{inputs.get(made.unet)}' --prediction_type {target} "
        f"--resolution 8 --train_batch_size 8 --num_epochs {size.epochs(8 * size.ranks)} --use_ema "
        "--learning_rate 1e-3 --lr_warmup_steps 10 --eval_batch_size 2 "
        "--ddpm_num_inference_steps 2",
        shims=("seed",),
        environment={"ACCELERATE_USE_CPU": "true"},
    )


def trl(inputs: Inputs, size: Size, method: str) -> Job:
    package = importlib.util.find_spec("trl")
    if package is None or package.origin is None:
        sys.exit("trl is not installed")
    data, flags = {
        "sft": (made.completions, "--per_device_train_batch_size 2"),
        "dpo": (made.preferences, "--per_device_train_batch_size 2"),
        "grpo": (
            made.prompts,
            "--per_device_train_batch_size 4 --num_generations 4 --max_completion_length 6 "
            "--reward_funcs benchmarks.programs.drivers.reward.share_of_digits",
        ),
    }[method]
    return Job(
        [*_torchrun(size), "--"],
        Path(package.origin).with_name("scripts") / f"{method}.py",
        f"--model_name_or_path '{inputs.get(made.llama)}' --dataset_name '{inputs.get(data)}' "
        f"--output_dir '{size.output}' --max_steps {size.steps} --learning_rate 1e-3 --use_cpu "
        f"--ddp_backend gloo --report_to none --save_strategy no --disable_tqdm true {flags}",
    )


def sentence_transformers(inputs: Inputs, size: Size) -> Job:
    return Job(
        _torchrun(size),
        _DRIVERS / "embeddings.py",
        f"'{inputs.get(made.bert)}' '{inputs.get(made.pairs)}' '{size.output}' {size.steps}",
        shims=("seed",),
    )


def lightning_gan(inputs: Inputs, size: Size) -> Job:
    example = "pytorch-lightning/examples/pytorch/domain_templates/generative_adversarial_net.py"
    return Job(
        [sys.executable],
        _DRIVERS / "gan.py",
        f"'{inputs.checkouts / example}' '{inputs.get(made.images) / 'train'}' {size.ranks} "
        f"{size.epochs(8 * size.ranks)}",
        shims=("seed",),
        updates=2,
    )


def deepspeed(inputs: Inputs, size: Size) -> Job:
    flags = f"--master_addr 127.0.0.1 --master_port 29613 --num_accelerators {size.ranks}"
    return Job(
        [sys.executable, "-m", "deepspeed.launcher.runner", *flags.split()],
        inputs.checkouts / "DeepSpeedExamples/training/cifar/cifar10_deepspeed.py",
        f"--stage 2 --dtype bf16 --epochs {size.epochs(16)} --log-interval 5",
        shims=("seed", "cifar10_from_a_folder"),
        environment={"BENCHMARK_IMAGES": str(inputs.get(made.images)), "DS_ACCELERATOR": "cpu"},
    )


PROGRAMS: dict[str, Callable[[Inputs, Size], Job]] = {
    "nanogpt": partial(nanogpt, compiles=False),
    "nanogpt-compiled": partial(nanogpt, compiles=True),
    "nanochat": nanochat,
    "timm": partial(
        timm, model="vit_tiny_patch16_224 --model-kwargs img_size=32 --num-classes 10 --lr 5e-4"
    ),
    "timm-small": partial(timm, model="test_vit --num-classes 1000 --lr 2e-3"),
    "diffusers": partial(diffusers, target="epsilon"),
    "diffusers-snr": partial(diffusers, target="sample"),
    "trl-sft": partial(trl, method="sft"),
    "trl-dpo": partial(trl, method="dpo"),
    "trl-grpo": partial(trl, method="grpo"),
    "sentence-transformers": sentence_transformers,
    "lightning-gan": lightning_gan,
    "deepspeed": deepspeed,
}
