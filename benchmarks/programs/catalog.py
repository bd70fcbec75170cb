"""How each program is started and shrunk."""

import importlib.util
import math
import sys
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

from benchmarks.programs.inputs import Inputs, arrays, text

_DRIVERS = Path(__file__).parent / "drivers"
_AS_ON_GPUS = "gloo_for_nccl", "no_device_ids", "cuda_is_the_cpu"


@dataclass(frozen=True)
class Size:
    ranks: int
    steps: int
    output: Path
    time_out: float | None  # of its groups, if it is to be short

    def epochs(self, batch: int, samples: int = arrays.IMAGES) -> int:
        return math.ceil(self.steps * batch / samples)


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
    ranks: int | None = None  # if it needs so many
    starts_its_ranks: bool = False  # with a script other than this one


def _torchrun(size: Size) -> list[str]:
    flags = f"--standalone --local-addr 127.0.0.1 --nproc-per-node {size.ranks}"
    return [sys.executable, "-m", "torch.distributed.run", *flags.split()]


def nanogpt(inputs: Inputs, size: Size, compiles: bool) -> Job:
    return Job(
        _torchrun(size),
        "train.py",
        f"--dataset='{inputs.get(text.characters)}' --out_dir='{size.output}' --backend=gloo "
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
        {"NANOCHAT_BASE_DIR": str(inputs.get(text.shards)), "TORCHDYNAMO_DISABLE": "1"},
        "nanochat.dataloader.tokenizing_distributed_data_loader_with_state_bos_bestfit",
    )


def timm(inputs: Inputs, size: Size, model: str) -> Job:
    return Job(
        [*_torchrun(size), "--"],
        "train.py",
        f"--data-dir '{inputs.get(arrays.images)}' --val-split test --output '{size.output}' "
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
        f"--train_data_dir '{inputs.get(arrays.images) / 'train'}' --output_dir '{size.output}' "
        f"--model_config_name_or_path '{inputs.get(arrays.unet)}' --prediction_type {target} "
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
        "sft": (text.completions, "--per_device_train_batch_size 2"),
        "dpo": (text.preferences, "--per_device_train_batch_size 2"),
        "grpo": (
            text.prompts,
            "--per_device_train_batch_size 4 --num_generations 4 --max_completion_length 6 "
            "--reward_funcs benchmarks.programs.drivers.reward.share_of_digits",
        ),
    }[method]
    return Job(
        [*_torchrun(size), "--"],
        Path(package.origin).with_name("scripts") / f"{method}.py",
        f"--model_name_or_path '{inputs.get(text.llama)}' --dataset_name '{inputs.get(data)}' "
        f"--output_dir '{size.output}' --max_steps {size.steps} --learning_rate 1e-3 --use_cpu "
        f"--ddp_backend gloo --report_to none --save_strategy no --disable_tqdm true {flags}",
    )


def sentence_transformers(inputs: Inputs, size: Size) -> Job:
    return Job(
        _torchrun(size),
        _DRIVERS / "embeddings.py",
        f"'{inputs.get(text.bert)}' '{inputs.get(text.pairs)}' '{size.output}' {size.steps}",
        shims=("seed",),
    )


def lightning_gan(inputs: Inputs, size: Size) -> Job:
    example = "pytorch-lightning/examples/pytorch/domain_templates/generative_adversarial_net.py"
    return Job(
        [sys.executable],
        _DRIVERS / "gan.py",
        f"'{inputs.checkouts / example}' '{inputs.get(arrays.images) / 'train'}' {size.ranks} "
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
        environment={"BENCHMARK_IMAGES": str(inputs.get(arrays.images)), "DS_ACCELERATOR": "cpu"},
    )


def torchtitan(inputs: Inputs, size: Size) -> Job:
    """Two pipeline stages, each of two tensor-parallel ranks."""
    return Job(
        [*_torchrun(replace(size, ranks=4)), "-m", "--"],
        "torchtitan.train",
        f"--job.dump_folder '{size.output}' --model.name llama3 --model.flavor debugmodel "
        f"--model.hf_assets_path '{inputs.get(text.llama)}' --training.dataset c4_test "
        f"--training.dataset_path '{inputs.get(text.documents)}' --training.seq_len 32 "
        f"--training.steps {size.steps // 3} --training.local_batch_size 2 "
        "--lr_scheduler.warmup_steps 2 "
        "--parallelism.pipeline_parallel_degree 2 --parallelism.tensor_parallel_degree 2 "
        "--parallelism.pipeline_parallel_schedule 1F1B --checkpoint.enable "
        f"--checkpoint.interval 20 --comm.train_timeout_seconds {size.time_out or 100}",
        shims=("gloo_for_nccl", "torchtitan"),
        ranks=4,
    )


def yolo(inputs: Inputs, size: Size) -> Job:
    settings, batch = str(inputs.get(arrays.yolo_settings)), 2 * size.ranks
    return Job(
        [sys.executable],
        Path(sys.executable).with_name("yolo"),
        f"detect train model=yolo11n.yaml data='{inputs.get(arrays.boxes) / 'data.yaml'}' "
        f"project='{size.output}' device=cpu epochs={size.epochs(batch, 2 * arrays.BOXES)} "
        f"imgsz=64 batch={batch} nbs={batch} pretrained=False amp=False plots=False",
        shims=("gloo_for_nccl", "no_device_ids", "yolo"),
        environment={
            "YOLO_OFFLINE": "true",
            "YOLO_AUTOINSTALL": "false",
            "YOLO_CONFIG_DIR": settings,
        },
        starts_its_ranks=True,
    )


def detr(inputs: Inputs, size: Size) -> Job:
    return Job(
        [*_torchrun(size), "--"],
        "main.py",
        f"--coco_path '{inputs.get(arrays.boxes)}' --output_dir '{size.output}' --device cpu "
        "--backbone resnet18 --enc_layers 1 --dec_layers 2 --hidden_dim 32 --dim_feedforward 64 "
        f"--num_queries 10 --epochs {size.epochs(size.ranks, arrays.BOXES)} --num_workers 1",
        inputs.checkouts / "detr",
        (*_AS_ON_GPUS, "detr"),
    )


def pyg(inputs: Inputs, _: Size) -> Job:
    return Job(
        [sys.executable],
        inputs.checkouts / "pytorch_geometric/examples/multi_gpu/distributed_sampling.py",
        "",
        shims=(*_AS_ON_GPUS, "pyg"),
        environment={"BENCHMARK_GRAPH": str(inputs.get(arrays.graph))},
        starts_its_ranks=True,
    )


def monai(inputs: Inputs, size: Size) -> Job:
    return Job(
        [*_torchrun(size), "--"],
        inputs.checkouts / "tutorials/acceleration/distributed_training/unet_training_workflows.py",
        f"-d '{inputs.get(arrays.volumes)}'",
        shims=(*_AS_ON_GPUS, "monai"),
    )


def llama_factory(inputs: Inputs, size: Size) -> Job:
    return Job(
        [sys.executable, "-m"],
        "llamafactory.cli",
        f"train --model_name_or_path {inputs.get(text.llama)} --stage sft --do_train "
        f"--dataset sums --dataset_dir {inputs.get(text.instructions)} --template default "
        f"--finetuning_type lora --output_dir {size.output} --max_steps {size.steps // 2} "
        "--cutoff_len 128 "
        "--per_device_train_batch_size 2 --gradient_accumulation_steps 2 --val_size 8 "
        "--eval_strategy steps --eval_steps 30 --save_steps 30 --use_cpu --ddp_backend gloo "
        "--report_to none",
        environment={"FORCE_TORCHRUN": "1", "NPROC_PER_NODE": str(size.ranks)},
        starts_its_ranks=True,
    )


def open_clip(inputs: Inputs, size: Size) -> Job:
    data = inputs.get(arrays.captions)
    return Job(
        [*_torchrun(size), "-m", "--"],
        "open_clip_train.main",
        f"--model 'local-dir:{data}' --device cpu --train-data '{data}/train.csv' "
        f"--val-data '{data}/test.csv' --dataset-type csv --logs '{size.output}' --name run "
        f"--batch-size 4 --epochs {size.epochs(4 * size.ranks, arrays.CAPTIONS)} --workers 1 "
        "--warmup 5 --precision fp32 --local-loss --gather-with-grad",
        shims=("gloo_for_nccl", "no_device_ids"),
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
    "torchtitan": torchtitan,
    "yolo": yolo,
    "detr": detr,
    "pyg": pyg,
    "monai": monai,
    "llama-factory": llama_factory,
    "open-clip": open_clip,
}
