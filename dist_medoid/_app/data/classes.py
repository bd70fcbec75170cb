"""Warning about class names that look like typos."""

import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence

from .trees import Node

_TINY_COUNT, _TINY_SHARE = 2, 0.01  # of the class that it resembles
_LEAST_RATIO = 2
_MOST_NOTES = 5
_LONGEST_NAME = 100  # since the work grows with its square


def typo_warnings(labelled: Sequence[tuple[Node, str]]) -> list[str]:
    counts = Counter(name for _, name in labelled)
    example = {name: file for file, name in labelled}
    twins = _look_alikes(sorted(counts))
    notes = [f"{' and '.join(map(repr, names))} are taken as different classes" for names in twins]
    notes += [
        f"class {name!r} has only {counts[name]} image(s), such as {example[name]}, and nearly "
        f"matches {other!r}, which has {counts[other]}: is it a slip?"
        for name, other in _likely_typos(counts)
        if not any(name in names and other in names for names in twins)
    ]
    if len(notes) > _MOST_NOTES:
        notes[_MOST_NOTES:] = [f"{len(notes) - _MOST_NOTES} more class(es) look like slips"]
    return notes


def _look_alikes(names: Iterable[str]) -> list[list[str]]:
    """Group names that differ only in case or punctuation. Single letters may well do so."""
    groups = defaultdict(list)
    for name in names:
        groups[_folded(name)].append(name)
    return [twins for key, twins in groups.items() if len(twins) > 1 and len(key) > 1]


def _likely_typos(counts: Counter[str]) -> Iterator[tuple[str, str]]:
    """Pair each tiny class with a larger one whose name it holds, or is one character off."""
    by_form: dict[str, str] = {}
    by_name: dict[str, str] = {}  # of the classes that are large enough to have a stray
    for name, count in counts.most_common():
        near = [by_form.setdefault(form, name) for form in _one_edit_keys(name)]
        if by_name:
            near += [by_name[part] for part in _parts(name) if part in by_name]
        if count > _LEAST_RATIO:
            by_name.setdefault(_folded(name), name)
        other = max(near, key=counts.__getitem__)
        is_tiny = count <= max(_TINY_COUNT, counts[other] * _TINY_SHARE)
        if is_tiny and counts[other] > count * _LEAST_RATIO:
            yield name, other


def _parts(name: str) -> Iterator[str]:
    """Yield substrings, such as `cat` of `**cat**`. Under 3 characters would match by chance."""
    whole = _folded(name)[:_LONGEST_NAME]
    return (whole[start:end] for end in range(len(whole) + 1) for start in range(end - 2))


def _one_edit_keys(name: str) -> list[str]:
    """Return keys that two names share if a character was added, lost, changed or moved."""
    whole = _folded(name)[:_LONGEST_NAME]
    return [whole, *(whole[:index] + whole[index + 1 :] for index in range(len(whole)))]


def _folded(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold().strip(" .,;")
