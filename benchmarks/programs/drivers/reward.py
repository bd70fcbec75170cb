"""A reward that an untrained model can earn, so that GRPO's advantages are not all zero."""


def share_of_digits(completions: list[str], **_: object) -> list[float]:
    return [sum(map(str.isdigit, text)) / max(len(text), 1) for text in completions]
