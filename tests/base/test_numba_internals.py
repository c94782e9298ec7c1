"""These fail when Numba changes something that `numba_internals` relies on."""

import shutil
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pytest
from numba.core import caching

from cvxtao.base import sealed
from cvxtao.base.numba_internals import WITHOUT_RUNTIME, cache_on_disk


def double(number):
    return 2 * number


def is_loaded(number=21):
    """Call a new dispatcher, which like a new process has only the disk to go by."""
    dispatcher = numba.njit(double)
    cache_on_disk(dispatcher)
    answer = dispatcher(number)
    assert (answer, type(answer)) == (2 * number, type(number))
    return bool(dispatcher.stats.cache_hits)


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    return lambda: sorted(path for path in tmp_path.rglob("*") if path.is_file())


def test_each_signature_is_compiled_once_into_one_file_and_there_is_no_index(files):
    assert [is_loaded(number) for number in (1, 1.5, 1, 1.5)] == [False, False, True, True]
    assert [path.suffix for path in files()] == [".nbc", ".nbc"]


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"",
        lambda data: data[: len(data) // 2],
        lambda data: data[:512] + bytes(1024) + data[1536:],
        lambda data: bytes([data[0] ^ 1]) + data[1:],
        lambda data: data[:-9] + bytes([data[-9] ^ 1]) + data[-8:],
    ],
    ids=["empty", "cut", "zeroed", "bit of the seal", "bit of the data"],
)
def test_a_damaged_file_is_compiled_again_and_repaired(files, damage):
    is_loaded()
    (path,) = files()
    path.write_bytes(damage(path.read_bytes()))
    assert [is_loaded(), is_loaded()] == [False, True]


def test_the_code_of_another_signature_is_not_run(files):
    is_loaded(1)
    is_loaded(1.5)
    shutil.copy(*files())
    assert sorted([is_loaded(1), is_loaded(1.5)]) == [False, True]


def test_the_code_of_another_numba_is_not_run(files, monkeypatch):
    is_loaded()
    monkeypatch.setattr(numba, "__version__", "0.0.1")
    assert not is_loaded()


def test_a_numba_without_these_internals_compiles_without_a_cache(files, monkeypatch):
    monkeypatch.delattr(caching, "FunctionCache")
    assert (is_loaded(), files()) == (False, [])


def test_writers_that_race_leave_one_whole_file(tmp_path):
    path, versions = tmp_path / "entry", [bytes([k]) * 100_000 for k in range(16)]

    def write_and_read(data):
        try:
            sealed.write(path, "label", data)
        except PermissionError:  # Windows does not replace a file that is open.
            return None
        return sealed.read(path, "label")

    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(write_and_read, versions)) <= {*versions, None}
    assert sealed.read(path, "label") in versions
    assert list(tmp_path.iterdir()) == [path]


def test_the_runtime_can_be_left_out():
    def first(array):
        return array[0]

    for options, is_counted in (({}, True), (WITHOUT_RUNTIME, False)):
        compiled = numba.njit(**options)(first)
        assert compiled(np.ones(2)) == 1
        assert ("NRT_adapt_ndarray" in compiled.inspect_llvm(compiled.signatures[0])) == is_counted
