"""sentence-transformers' trainer. Its own examples download their data and upload their model."""

import importlib
import sys


def main(model_folder: str, data: str, output: str, steps: str) -> None:
    library = importlib.import_module("sentence_transformers")
    losses = importlib.import_module("sentence_transformers.sentence_transformer.losses")
    model = library.SentenceTransformer(model_folder, device="cpu")
    arguments = library.SentenceTransformerTrainingArguments(
        output,
        max_steps=int(steps),
        per_device_train_batch_size=8,
        learning_rate=1e-3,
        use_cpu=True,
        ddp_backend="gloo",
        report_to="none",
        save_strategy="no",
        logging_steps=5,
        disable_tqdm=True,
    )
    library.SentenceTransformerTrainer(
        model=model,
        args=arguments,
        train_dataset=importlib.import_module("datasets").load_dataset(data, split="train"),
        loss=losses.MultipleNegativesRankingLoss(model),
    ).train()


if __name__ == "__main__":
    main(*sys.argv[1:])
