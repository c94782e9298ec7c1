import io
import struct
import tracemalloc
import zipfile

import numpy as np
import pytest

from cvxtao.base.archive import ArchiveError, read_arrays

# The first is longer than zipfile reads ahead, so reading most of it does not reach the checksum.
ARRAYS = {
    "long": np.arange(1200.0).reshape(600, 2),
    "columns": np.asfortranarray(np.arange(6).reshape(2, 3)),
    "empty": np.empty((0, 3)),
    "number": np.array(7),
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "arrays.npz"


def contents(arrays):
    return {name: (each.dtype, each.shape, each.tobytes()) for name, each in arrays.items()}


def header(shape, kind="<f8"):
    stream = io.BytesIO()
    fields = {"descr": kind, "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(stream, fields)
    return stream.getvalue()


def pack(path, pieces, method=zipfile.ZIP_STORED):
    with zipfile.ZipFile(path, "w", method) as archive, archive.open("a.npy", "w") as member:
        member.writelines(pieces)


def claim(path, size):
    data = bytearray(path.read_bytes())
    struct.pack_into("<I", data, data.rindex(b"PK\x01\x02") + 24, size)
    path.write_bytes(data)


def assert_refused_in_little_memory(path, words):
    tracemalloc.start()
    try:
        with pytest.raises(ArchiveError, match=words):
            read_arrays(path)
        assert tracemalloc.get_traced_memory()[1] < 1 << 20
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
def test_what_numpy_wrote_is_read_as_writable_arrays_whatever_was_added(path, save):
    save(path, **ARRAYS)
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("notes.txt", "Monday's run")
        archive.comment = b"A copy"
    arrays = read_arrays(path)
    assert contents(arrays) == contents(ARRAYS)
    assert all(array.flags.writeable for array in arrays.values())


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
def test_no_changed_bit_alters_what_is_read(path, save):
    save(path, **ARRAYS)
    whole, random = path.read_bytes(), np.random.default_rng(0)
    directory = whole.index(b"PK\x01\x02")
    for start, stop in ((0, 190), (190, directory), (directory, len(whole))):
        for bit in random.integers(8 * start, 8 * stop, size=200):
            data = bytearray(whole)
            data[bit // 8] ^= 1 << int(bit % 8)
            path.write_bytes(data)
            try:
                arrays = read_arrays(path)
            except ArchiveError:
                continue
            assert contents(arrays) == contents(ARRAYS)


def test_a_directory_entry_cannot_hide_the_later_ones(path):
    np.savez(path, **ARRAYS)
    data = bytearray(path.read_bytes())
    data[data.index(b"PK\x01\x02") + 33] ^= 1  # The length of its comment.
    path.write_bytes(data)
    assert_refused_in_little_memory(path, "incomplete")


@pytest.mark.parametrize("shape", [(10**8,), (2**62, 4), (-1, -2), (1,), (3,)])
def test_a_header_must_claim_exactly_the_data_that_follows(path, shape):
    pack(path, [header(shape), bytes(16)])
    assert_refused_in_little_memory(path, "not of the size")


@pytest.mark.parametrize("kind", ["|O", "|V0"])
def test_pickles_and_entries_without_a_size_are_refused(path, kind):
    pack(path, [header((10**9,), kind)])
    assert_refused_in_little_memory(path, "not a plain array")


@pytest.mark.parametrize("count", [10**6, 10**8])
def test_a_directory_that_agrees_with_a_huge_header_is_not_believed(path, count):
    pack(path, [header((count,))])
    claim(path, len(header((count,))) + 8 * count)
    assert_refused_in_little_memory(path, "claim")


def test_a_compression_bomb_is_refused_whether_or_not_it_admits_its_size(path):
    pack(path, [header((65 << 17,)), *[bytes(1 << 20)] * 65], zipfile.ZIP_DEFLATED)
    assert_refused_in_little_memory(path, "claim to unpack")
    claim(path, 1000)
    assert_refused_in_little_memory(path, "CRC")


def test_a_method_that_unpacks_without_a_limit_is_refused(path):
    pack(path, [header((1,)), bytes(8)], zipfile.ZIP_BZIP2)
    assert_refused_in_little_memory(path, "compressed")
