"""Images whose labels are in CSV files."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence

from ..errors import UserError
from .dataset import TEST_NAMES, TRAIN_NAMES
from .images import is_image, list_images
from .spreadsheets import Line, is_table, read_lines, tidy
from .trees import Listing, Node, children, subfolders, walk

_LABEL_TITLES = ("label", "labels", "class", "classname", "classid", "category", "target", "y")
_SPLIT_TITLES = ("split", "set", "subset", "usage", "partition")
_SPLIT_NAMES = (*TRAIN_NAMES, *TEST_NAMES)


def holds(folder: Node) -> bool:
    if not (tables := _tables(folder)):
        return False
    images = _Images(folder)
    return any(next(_entries(table, split, images), None) for table, split in tables)


def list_files(folder: Node) -> Listing:
    images, tables = _Images(folder), _tables(folder)
    splits: dict[str, dict[str, tuple[Node, str]]] = defaultdict(dict)
    for table, split in tables:
        for where, file, label, own_split in _entries(table, split, images):
            name = "train" if own_split in ("", *TRAIN_NAMES) else own_split
            if splits[name].setdefault(str(file), (file, label))[1] != label:
                raise UserError(f"{where}: {file.name} already has another label")
    test = next((splits[name] for name in TEST_NAMES if splits[name]), {})
    # A table of all the images may stand beside one of the test images.
    train = {key: entry for key, entry in splits["train"].items() if key not in test}
    if not train:
        raise UserError(f"no table in {folder} gives a label to a training image")
    left_out = [file for file in images.files if str(file) not in train and str(file) not in test]
    return list_images([*train.values()], [*test.values()], left_out, [t for t, _ in tables])


class _Images:
    """Finds an image from any ending of its path, with or without its suffix."""

    def __init__(self, folder: Node) -> None:
        self.files = [file for file in walk(folder) if is_image(file.name)]
        self._by_stem: dict[str, list[tuple[list[str], Node]]] = defaultdict(list)
        for file in self.files:
            parts = _parts(str(file).removeprefix(f"{folder}/"))
            self._by_stem[_stem(parts[-1])].append((parts, file))

    def find(self, cell: str, split: str = "") -> list[Node]:
        """Return the best matches: one, unless the cell is ambiguous."""
        if not (wanted := _parts(cell)):
            return []
        ranked = defaultdict(list)
        for parts, file in self._by_stem.get(_stem(wanted[-1]), ()):
            folders = list(zip(parts[-2::-1], wanted[-2::-1], strict=False))
            if all(ours == theirs for ours, theirs in folders):
                is_exact = wanted[-1] in (parts[-1], parts[-1].rpartition(".")[0])
                in_split = bool(split) and any(_split_in(part) == split for part in parts[:-1])
                if is_exact or not is_image(wanted[-1]):
                    ranked[len(folders), is_exact, in_split, cell.endswith(file.name)].append(file)
        return ranked[max(ranked)] if ranked else []


def _tables(folder: Node) -> list[tuple[Node, str]]:
    """List the tables, each with the split that its name or its folder gives it, if any."""
    places = [(folder, "")]
    places += [(n, split) for n in subfolders(folder) if (split := _split_in(n.name))]
    return [
        (node, split or _split_in(node.name))
        for place, split in places
        for node in children(place)
        # A competition's sample submission gives the test images made-up labels.
        if is_table(node.name) and node.is_file() and "submission" not in node.name.lower()
    ]


def _entries(table: Node, split: str, images: _Images) -> Iterator[tuple[str, Node, str, str]]:
    """Yield each labelled line's place, image, label and split."""
    lines = read_lines(table)
    if (names := _file_column(lines, images)) is None:
        return
    first = next(
        index
        for index, (_, cells) in enumerate(lines)
        if is_image(cells[names]) or images.find(cells[names])
    )
    above = [index for index in range(first) if sum(map(bool, lines[index][1])) > 1]
    known = [index for index in above if set(_titles(lines[index])) & set(_LABEL_TITLES)]
    header = max(known or above, default=None)
    titles = [""] * len(lines[0][1]) if header is None else _titles(lines[header])
    rows = lines[first if header is None else header + 1 :]
    splits = next((titles.index(title) for title in _SPLIT_TITLES if title in titles), None)
    if (labels := _label_column(table, titles, rows, taken=(names, splits))) is None:
        return
    for number, cells in rows:
        where = f"{table}, line {number}"
        if cells[names].startswith("#") and not images.find(cells[names]):
            continue
        own_split = split if splits is None else _split_in(cells[splits])
        if splits is not None and not own_split:
            raise UserError(f"{where}: the split is {cells[splits]!r}, and not train, val or test")
        found = images.find(cells[names], own_split)
        if len(found) != 1:
            which = f"could be {found[0]} or {found[1]}" if found else "names no image"
            raise UserError(f"{where}: {cells[names]!r} {which}")
        if cells[labels]:
            yield where, found[0], _label(cells[labels]), own_split


def _label(cell: str) -> str:
    """Normalize a label, since a spreadsheet may write 3 as 3.0, 3,00 or 3.00E+00."""
    if re.fullmatch(r"-?\d{1,9}([.,]0+|[.,]\d+E\+\d\d)?", cell, re.IGNORECASE):
        number = float(cell.replace(",", "."))
        return str(int(number)) if number.is_integer() else cell
    return cell


def _file_column(lines: Sequence[Line], images: _Images) -> int | None:
    """Find the column that names the most images. Numeric labels may name a few by chance."""
    merits = [
        (sum(map(is_image, named)), len(named))
        for column in zip(*(cells for _, cells in lines[:1000]), strict=True)
        for named in [{cell for cell in column if images.find(cell)}]
    ]
    return merits.index(max(merits)) if merits and max(merits)[1] else None


def _label_column(
    table: Node, titles: list[str], rows: Sequence[Line], taken: Sequence[int | None]
) -> int | None:
    filled = [i for i in range(len(titles)) if i not in taken and any(c[i] for _, c in rows)]
    named = [i for title in _LABEL_TITLES for i in filled if titles[i] == title]
    if named:
        return named[0]
    # Labels repeat, unlike row numbers and ids, unless there is one image to a class.
    others = [i for i in filled if len({cells[i] for _, cells in rows}) < len(rows)]
    others = others or [i for i in filled if not all(cells[i].isdecimal() for _, cells in rows)]
    if len(others) > 1:
        raise UserError(f"{table} has several columns that could be the label: head one `label`")
    return others[0] if others else None


def _titles(line: Line) -> list[str]:
    return [re.sub(r"[\W_]", "", cell.lower()) for cell in line[1]]


def _split_in(name: str) -> str:
    words = [word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+", name)]
    found = {"train" if word in TRAIN_NAMES else word for word in words if word in _SPLIT_NAMES}
    return found.pop() if len(found) == 1 else ""


def _parts(path: str) -> list[str]:
    return [part for part in re.split(r"[/\\]", tidy(path).lower()) if part not in ("", ".", "..")]


def _stem(name: str) -> str:
    """Return a file's stem without leading zeros or a final .0, which spreadsheets change."""
    stem = name.rpartition(".")[0] if is_image(name) else name
    return re.sub(r"^0*(\d+)([.,]0+)?$", r"\1", stem)
