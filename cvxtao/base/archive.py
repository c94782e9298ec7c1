"""Reads an ``.npz`` file that may be damaged, and trusts no size that it claims."""

import io
import math
import os
import tokenize
import zipfile
import zlib
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from cvxtao.base.files import FilePath

# A compression bomb is a valid archive, so only a limit tells it from one that a user compressed.
# The arrays may take the larger of these two. An uncompressed file is never near the second.
_ALLOWANCE, _MOST_EXPANSION = 64 << 20, 16

_END_RECORD, _END_RECORD_SIZE, _LONGEST_COMMENT = b"PK\x05\x06", 22, 0xFFFF


class ArchiveError(ValueError):
    """The file is not an intact archive of plain arrays."""


def read_arrays(path: FilePath) -> dict[str, NDArray[Any]]:
    """Return every array, or raise `ArchiveError`. A file that will not open raises `OSError`."""
    with open(path, "rb") as file:
        try:
            return _arrays_of(file)
        except (
            EOFError, LookupError, MemoryError, OSError, OverflowError, RuntimeError, SyntaxError,
            TypeError, ValueError, tokenize.TokenError, zipfile.BadZipFile, zlib.error,
        ) as error:  # fmt: skip
            raise ArchiveError(str(error) or type(error).__name__) from error


def _arrays_of(file: IO[bytes]) -> dict[str, NDArray[Any]]:
    size = file.seek(0, os.SEEK_END)
    with zipfile.ZipFile(file) as archive:
        members = archive.infolist()
        # The directory has no checksum, and a wrong length in one entry hides those after it.
        if min(len({member.filename for member in members}), 0xFFFF) != _count_of(file, size):
            raise ValueError("its directory is incomplete, or has a name twice")
        claimed = sum(member.file_size for member in members)
        if claimed > max(_ALLOWANCE, _MOST_EXPANSION * size):
            raise ValueError(f"its {size:,} bytes claim to unpack to {claimed:,}")
        if any(member.compress_size > size for member in members):
            raise ValueError("a member claims to be larger than the file")
        arrays = {}
        for member in members:
            # Other members are read too, as an array with a damaged name would pass for one.
            data = _checked(archive, member)
            if member.filename.endswith(".npy"):
                name = member.filename.removesuffix(".npy")
                arrays[name] = _array_of(data, name)
        return arrays


def _count_of(file: IO[bytes], size: int) -> int:
    """Return the number of members that the end record states, which zipfile ignores."""
    file.seek(max(size - _END_RECORD_SIZE - _LONGEST_COMMENT, 0))
    tail = file.read()
    start = tail.rindex(_END_RECORD, 0, len(tail) - _END_RECORD_SIZE + len(_END_RECORD))
    return int.from_bytes(tail[start + 10 : start + 12], "little")


def _checked(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> bytes:
    """Read a member to its end, because only there does zipfile compare the checksum."""
    # zipfile unpacks the other methods without a limit, as it does in a read() without a size.
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError(f"{member.filename!a} is compressed in a way that NumPy does not write")
    with archive.open(member) as stream:
        data = stream.read(member.file_size + 1)
    if len(data) != member.file_size:
        raise ValueError(f"{member.filename!a} is shorter than it claims")
    return data


def _array_of(data: bytes, name: str) -> NDArray[Any]:
    """NumPy allocates whatever the header asks for, so the header is held to the data first."""
    stream, npy = io.BytesIO(data), np.lib.format
    is_first = npy.read_magic(stream) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0)(stream)
    if dtype.hasobject or not dtype.itemsize:
        raise ValueError(f"{name!a} is not a plain array")
    if min(shape, default=0) < 0 or math.prod(shape) * dtype.itemsize != len(data) - stream.tell():
        raise ValueError(f"{name!a} is not of the size that it claims")
    stream.seek(0)
    return npy.read_array(stream, allow_pickle=False)
