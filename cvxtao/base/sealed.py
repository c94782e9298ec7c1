"""A cache's file, under a checksum. One that is damaged or stale reads as one that is missing."""

import hashlib
from pathlib import Path

from cvxtao.base.files import replacing

_SEAL_SIZE = hashlib.sha256().digest_size


def write(path: Path, label: str, data: bytes) -> None:
    """Write seal and data in one step, so that no other process can see one without the other."""
    with replacing(path, binary=True) as file:
        file.write(_seal(label, data) + data)


def read(path: Path, label: str) -> bytes | None:
    """Return the data, if it is exactly what was written under this label."""
    try:
        whole = path.read_bytes()
    except OSError:
        return None
    seal, data = whole[:_SEAL_SIZE], whole[_SEAL_SIZE:]
    return data if seal == _seal(label, data) else None


def _seal(label: str, data: bytes) -> bytes:
    return hashlib.sha256(hashlib.sha256(label.encode()).digest() + data).digest()
