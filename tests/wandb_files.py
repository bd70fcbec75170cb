"""Reading back what the real W&B client wrote offline."""

import json

from wandb.proto.wandb_internal_pb2 import Record

BLOCK, HEADER = 32_768, 7


def read_records(folder, session=0):
    """A .wandb file is a LevelDB log of protobuf records, after a 7-byte header."""
    path = sorted(folder.glob("wandb/offline-run-*/*.wandb"))[session]
    content, position, pieces, records = path.read_bytes(), HEADER, b"", []
    while position + HEADER <= len(content):
        if (left := BLOCK - position % BLOCK) < HEADER:
            position += left
            continue
        size, kind = (
            int.from_bytes(content[position + 4 : position + 6], "little"),
            content[position + 6],
        )
        pieces += content[position + HEADER : position + HEADER + size]
        position += HEADER + size
        if kind in (1, 4):  # a whole record, or the last piece of one
            records.append(Record.FromString(pieces))
            pieces = b""
    return records


def of_kind(records, kind):
    return [getattr(record, kind) for record in records if record.HasField(kind)]


def as_dict(items):
    return {item.key or ".".join(item.nested_key): json.loads(item.value_json) for item in items}
