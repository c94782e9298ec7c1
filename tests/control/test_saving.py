import io
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import cvxtao as tao
from examples import paper
from tests.control import stored_mixed
from tests.control.stored import DRAWS, build, play
from tests.fuzz.checkpoints import future, intact_future
from tests.fuzz.subjects import subject

HERE = Path(__file__).parent


def in_a_new_process(code):
    code = f"from tests.control.stored import *\n{code}"
    return subprocess.run(
        [sys.executable, "-c", code], cwd=HERE.parents[1], capture_output=True, text=True
    )


@pytest.fixture
def saved(tmp_path):
    controller = build()[0].controller()
    play(controller, DRAWS[:300])
    controller.save(tmp_path / "state.npz")
    return controller, tmp_path / "state.npz"


def test_a_run_resumed_in_a_new_process_makes_the_same_decisions(saved):
    controller, path = saved
    child = in_a_new_process(
        f"print(play(build()[0].controller(resume={str(path)!r}), DRAWS[300:]))"
    )
    assert json.loads(child.stdout) == play(controller, DRAWS[300:])


def test_a_resumed_controller_has_the_same_result_and_can_amend_its_last_slot(saved):
    controller, path = saved
    resumed = build()[0].controller(resume=path)
    for each in (controller, resumed):
        each.taken({"x": [0, 0]})
    first, second = controller.result(), resumed.result()
    assert (first.window, first.value, first.optimum) == (
        second.window,
        second.value,
        second.optimum,
    )
    assert [c.full for c in first.history] == [c.full for c in second.history]
    np.testing.assert_array_equal(first.prices["x"], second.prices["x"])


@pytest.mark.parametrize("V", [None, 20])
def test_a_controller_can_be_saved_before_its_first_step(tmp_path, V):
    problem, x = paper.build()
    controller = problem.controller(V=V, start=problem.reference())
    controller.save(tmp_path / "new")
    resumed = problem.controller(resume=tmp_path / "new")
    assert all(np.array_equal(controller.step()[x], resumed.step()[x]) for _ in range(30))


def test_a_parameter_may_have_changed_since_the_save(saved):
    (first, old_need), (second, need) = build(), build()
    unchanged = first.controller(resume=saved[1])
    need.value = 0.4
    resumed = second.controller(resume=saved[1])
    assert need.value == 0.4
    old_need.value = 0.4
    assert play(resumed, DRAWS[300:]) == play(unchanged, DRAWS[300:])
    assert resumed.result().window.start > 300


def test_a_file_of_version_1_still_opens_whole():
    resumed = build()[0].controller(resume=HERE / "version_1.npz")
    expected = json.loads((HERE / "version_1.json").read_text())
    assert resumed.steps == 300
    assert resumed.result().schedule["x"].tolist() == expected[128:300]
    assert play(resumed, DRAWS[300:]) == expected[300:]


@pytest.mark.parametrize("name", stored_mixed.FILES)
def test_a_file_of_version_1_on_mixed_integer_sets_still_opens(name):
    V, value = stored_mixed.FILES[name]
    resumed = stored_mixed.build().controller(resume=HERE / name, V=V)
    assert resumed.result().value == pytest.approx(value)
    resumed.step()
    assert resumed.steps == 13


@pytest.mark.skipif(os.name == "nt", reason="needs POSIX signals")
def test_killing_the_process_during_a_save_leaves_the_earlier_file_whole(saved):
    _, path = saved
    before = path.read_bytes()
    child = in_a_new_process(
        f"import os\ncontroller = build()[0].controller(resume={str(path)!r})\n"
        "play(controller, DRAWS)\n"
        "np.lib.format.write_array = lambda file, *_, **__: (file.write(b'half'), "
        "os.kill(os.getpid(), 9))\n"
        f"controller.save({str(path)!r})"
    )
    assert child.returncode == -9
    assert path.read_bytes() == before


def test_a_file_of_another_model_is_refused(saved):
    for other in (build(weight=1.01)[0], paper.build()[0]):
        with pytest.raises(tao.ModelError, match="different model"):
            other.controller(resume=saved[1])


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"format_version": 4}, "newer"),
        ({"multipliers": np.array([np.nan, 0, 0])}, "damaged.*not finite"),
        ({"V": np.ones(7)}, "damaged"),
        ({"keys": np.array([None])}, "damaged"),
        ({"format_version": np.inf}, "damaged"),
        ({"total": np.empty((10**12, 0))}, "damaged.*wrong shape"),
    ],
)
def test_a_file_that_cannot_be_right_is_refused_with_the_reason(saved, change, words):
    with np.load(saved[1]) as archive:
        arrays = dict(archive)
    np.savez(saved[1], **arrays | change)
    with pytest.raises(tao.ModelError, match=words):
        build()[0].controller(resume=saved[1])


def test_a_cut_or_changed_file_is_refused_or_else_reads_the_same(saved):
    from cvxtao.control import storage

    path, random = saved[1], np.random.default_rng(0)
    whole, original = path.read_bytes(), storage.read(path)
    for place in random.integers(len(whole), size=150):
        for damaged in (
            whole[:place],
            whole[:place] + bytes([whole[place] ^ 0x55]) + whole[place + 1 :],
        ):
            path.write_bytes(damaged)
            try:
                read = storage.read(path)
            except tao.ModelError:
                continue
            np.testing.assert_equal(vars(read), vars(original))


def test_a_changed_header_is_refused_in_an_array_too_long_to_be_read_at_once(tmp_path):
    problem, path = paper.build()[0], tmp_path / "long.npz"
    controller = problem.controller(V=20)
    for _ in range(2000):
        controller.step()
    controller.save(path)
    data = bytearray(path.read_bytes())
    data[data.index(b"\x93NUMPY", data.index(b"actions.npy")) + 8] ^= 2
    path.write_bytes(data)
    with pytest.raises(tao.ModelError, match="damaged"):
        problem.controller(resume=path)


def test_a_missing_file_is_not_called_damaged(tmp_path):
    with pytest.raises(FileNotFoundError):
        build()[0].controller(resume=tmp_path / "none.npz")


@pytest.mark.parametrize("other", [{"V": 3}, {"rtol": 1e-4}])
def test_a_resumed_controller_refuses_another_step_size(saved, other):
    with pytest.raises(ValueError, match="Leave out"):
        build()[0].controller(resume=saved[1], **other)


def rewritten(folder, name, change):
    with np.load(io.BytesIO(subject(name).data)) as archive:
        arrays = dict(archive)
    np.savez(path := folder / "state.npz", **arrays | change(arrays))
    return path


def setting(key, at, value):
    def change(arrays):
        arrays[key][at] = value
        return {}

    return change


def cutting(part, *keys):
    return lambda arrays: {key: arrays[key][part] for key in keys}


@pytest.mark.parametrize(
    ("name", "change", "words"),
    [
        ("plain", setting("format_version", ..., 0), "no format version"),
        ("budgets", setting("format_version", ..., 1), "version 1 had not"),
        ("plain", lambda arrays: {"V": arrays["V"].astype("f4")}, "`V` has the wrong type"),
        ("plain", setting("V", 0, 1e-300), "`V`"),
        ("plain", setting("rtol", ..., -1), "`rtol`"),
        ("plain", setting("multipliers", 0, 1e200), "`multipliers`"),
        ("plain", setting("multipliers", 0, -1), "`multipliers`"),
        ("plain", setting("horizon", ..., 5), "do not fit"),
        ("plain", setting("steps", ..., 64), "`mark_steps`"),
        ("plain", setting("mark_steps", 1, 1), "`mark_steps`"),
        ("plain", setting("offers", 0, 2), "`offers`"),
        ("plain", cutting(slice(1, None), "actions", "offers", "readings"), "`actions`"),
        ("budgets", cutting(slice(1), "spent"), "`spent`"),
        ("budgets", setting("paced", ..., 2**63 - 1), "`paced`"),
        ("budgets", setting("seen", (1, 0), -1), "`seen`"),
        ("runs", setting("status", (0, 0), 2), "`status`"),
        ("runs", setting("switch_numbers", (0, 0), np.nan), "`switch_numbers`"),
        ("runs", setting("switch_names", 0, -1), "`switch_names`"),
        ("runs", setting("switch_rows", (0, 0), 5e-324), "`switch_rows`"),
        ("runs", cutting(np.s_[:, 1:], "switch_rows"), "`switch_rows`"),
    ],
)
def test_values_that_no_run_leads_to_are_refused_by_name(tmp_path, name, change, words):
    with pytest.raises(tao.ModelError, match=f"damaged.*{words}"):
        subject(name).problem.controller(resume=rewritten(tmp_path, name, change))


@pytest.mark.parametrize("name", ["plain", "budgets", "runs"])
def test_a_file_in_the_other_byte_order_goes_on_the_same(tmp_path, name):
    def swapped(arrays):
        return {key: a.astype(a.dtype.newbyteorder(), order="F") for key, a in arrays.items()}

    controller = subject(name).problem.controller(resume=rewritten(tmp_path, name, swapped))
    np.testing.assert_equal(future(name, controller, tmp_path), intact_future(name, tmp_path))
