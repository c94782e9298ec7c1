import csv
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest

import cvxtao as tao
from cvxtao.cli import main
from cvxtao.results.result import summary_of
from cvxtao.sets import Assignment, Binary, Box, Grid, OneHot
from cvxtao.tables import csv_table, decoding, long
from cvxtao.tables.cells import NumberReader
from cvxtao.tables.names import counts_from
from cvxtao.tables.scanning import Scanner
from tests.tables.tables import PEOPLE, ROLES, judged, lone, problem_of, saved, slots_of

WIDE = "slot,x[Ann],x[Bob],x[Zoë]\n0,1,0,0.5\n1,0,0,0\n2,0,1.25,1\n"
LONG = "slot,axis 0,value\n0,Ann,1\n0,Zoë,0.5\n2,Bob,1.25\n2,Zoë,1\n"
SLOTS = [[1, 0, 0.5], [0, 0, 0], [0, 1.25, 1]]
FORMS = {
    "clean": lambda t: t,
    **{
        code: lambda t, code=code: t.encode(code)
        for code in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
    "semicolons": lambda t: t.replace(",", ";").replace(".", ","),
    "tabs": lambda t: t.replace(",", "\t"),
    "sep": lambda t: "sep=:\n" + t.replace(",", ":"),
    "title": lambda t: "Our log, as kept\nDate,2025-01-01\n\n" + t,
    "empty rows": lambda t: t.replace("\n", "\n\n,,,\n"),
    "spaces": lambda t: t.replace(",", " , "),
    "padded quotes": lambda t: "\n".join('"' + r.replace(",", '", "') + '"' for r in t.split("\n")),
    "full width": lambda t: t.replace("1", "１"),
    "capitals": str.upper,
    "truths": lambda t: t.replace(",1\n", ",TRUE\n").replace(",0\n", ",false\n"),
    "trailing": lambda t: t.replace("\n", ",,\n"),
    "cr": lambda t: t.replace("\n", "\r"),
    "crlf": lambda t: t.replace("\n", "\r\n").rstrip(),
    "reversed": lambda t: "\n".join(",".join(r.split(",")[::-1]) for r in t.split("\n")),
    "notes": lambda t: t.replace("\n", ',"a\nnote"\n'),
}


def amounts():
    return lone(Box(0, [2, 2, 2]), PEOPLE)


@pytest.fixture(params=["small file", "large file", "many chunks"])
def _chunked(request, monkeypatch):
    if request.param != "small file":
        monkeypatch.setattr(csv_table, "_WORTH_SCANNING", 0)
    if request.param == "many chunks":
        monkeypatch.setattr(decoding, "_CHUNK", 8)
    monkeypatch.setattr("cvxtao.tables.dialect._SAMPLE_CHUNKS", 100)


@pytest.mark.usefixtures("_chunked")
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("text", [WIDE, LONG], ids=["wide", "long"])
def test_a_file_is_read_however_it_was_saved(text, form, tmp_path):
    assert slots_of(amounts(), saved(tmp_path, FORMS[form](text))) == SLOTS


@pytest.mark.usefixtures("_chunked")
@pytest.mark.parametrize(
    ("content", "message"),
    [
        (WIDE.replace("1.25", ""), r"line 4, column 'x\[Bob\]': the cell is empty"),
        (WIDE.replace("1.25", "NaN"), "line 4.*not a finite number"),
        (WIDE.replace("1.25", "1e999"), "line 4.*not a finite number"),
        (WIDE.replace("1.25", "1_0"), "line 4.*not a finite number"),
        (WIDE.replace("1.25", "1,25"), "line 4: the row has 5 cells"),
        (WIDE.replace("1.25,", ""), "line 4: the row has 3 cells"),
        (WIDE.replace("1.25", '"1,250"'), "line 4.*ambiguous"),
        (WIDE.replace("1.25", '"1.25'), "line 4: a quote is opened"),
        (FORMS["semicolons"](WIDE).replace("1,25", "1.250"), "line 4.*ambiguous"),
        (FORMS["semicolons"](WIDE).replace("1,25", "1.25"), "line [24].*decimal mark"),
        ("Ann;Bob;Zoë\n1,234;0;0\n", "line 2.*ambiguous"),
        (WIDE.replace("Bob", "Bobb"), r"no column 'x\[Bob\]'. Is 'x\[Bobb\]' misspelt"),
        (WIDE.replace("slot", "x[Cy]"), "no such entry"),
        (WIDE.replace("slot", "X[ann]"), "two columns"),
        (WIDE.replace("\n1,", "\n0,"), "line 3.*two rows"),
        (WIDE + "Total,1,1.25,1.5\n", "line 5.*sums up"),
        (WIDE.encode("mac-roman"), "not UTF-8"),
        (WIDE.encode("utf-16")[:-1], "cut off"),
        (WIDE.split("\n", 1)[1], "header missing"),
        (WIDE.split("\n")[0], "no slots"),
        ("", "empty"),
        (b"PK\x03\x04", "workbook"),
        (LONG.replace("Bob", "Cy"), "line 4.*'Cy' is none of 'Ann'"),
        (LONG.replace("Bob", ""), "line 4.*empty"),
        (LONG + "0,ann,1\n", r"line 6: x\[Ann\] stands twice in slot 0.*line 2"),
        (LONG + "0.5,Ann,1\n", "line 6.*whole number"),
        (LONG + "1700000000,Ann,1\n", "line 6.*limit"),
        ("slot,axis 0\n0,Ann\n", "'value' is missing"),
        ("slot,value\n0,1\n", "needs a column 'axis 0'"),
    ],
    ids=lambda value: str(value)[-20:],
)
def test_a_bad_file_is_refused_with_its_cause(content, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        judged(amounts(), saved(tmp_path, content))


@pytest.mark.parametrize(
    ("module", "limit"), [(decoding, "MOST_BYTES"), (decoding, "LONGEST_LINE"), (long, "MOST_ROWS")]
)
def test_a_file_past_a_limit_is_refused(module, limit, tmp_path, monkeypatch):
    monkeypatch.setattr(module, limit, 3)
    monkeypatch.setattr(decoding, "_CHUNK", 8)
    with pytest.raises(tao.ModelError, match="limit"):
        judged(amounts(), saved(tmp_path, LONG))


def test_a_later_cell_settles_the_decimal_mark(tmp_path):
    path = saved(tmp_path, "Ann;Bob;Zoë\n1,234;0;0\n0,5;0;0\n")
    assert slots_of(amounts(), path) == [[1.234, 0, 0], [0.5, 0, 0]]


@pytest.mark.usefixtures("_chunked")
@pytest.mark.parametrize("names", [["1.1.25", "2.1.25", "3,1"], ["0", "1", "1b"], ["1", "2", "3"]])
def test_slots_keep_their_names(names, tmp_path):
    text = "Tag;Ann;Bob;Zoë\n" + "".join(f"{name};0,5;0;0\n" for name in names)
    found = summary_of(judged(amounts(), saved(tmp_path, text))).details.slot_names
    assert (found.heading, [found[slot] for slot in range(3)]) == ("Tag", names)


@pytest.mark.parametrize("start", [0, 7, 999, 1000, 123456])
def test_counting_is_told_from_nearly_counting(start):
    names = list(map(str, range(start, start + 2500)))
    assert counts_from(names, start)
    names[1200], names[1201] = names[1201], names[1200]
    assert not counts_from(names, start)


def test_numbers_under_an_unknown_heading_are_warned_of(tmp_path):
    with pytest.warns(UserWarning, match="'Cy' belong to no decision"):
        assert slots_of(amounts(), saved(tmp_path, "Cy,Ann,Bob,Zoë\n0,1,0,0\n")) == [[1, 0, 0]]


def test_a_first_slot_is_not_taken_for_a_header(tmp_path):
    for problem, text in [(lone(OneHot(2)), "0,1\n1,0\n"), (lone(OneHot(3), PEOPLE), "Ann\nBob\n")]:
        with pytest.raises(tao.ModelError, match="no column"):
            judged(problem, saved(tmp_path, text))


def test_an_exact_label_beats_a_folded_one(tmp_path):
    problem = lone(OneHot(2), ["ab", "AB"])
    assert slots_of(problem, saved(tmp_path, "x\nAB\nab\n")) == [[0, 1], [1, 0]]
    with pytest.raises(tao.ModelError, match="could be any of 'ab', 'AB'"):
        judged(problem, saved(tmp_path, "x\nAb\n"))


@pytest.mark.parametrize(
    "labels", [None, [ROLES, PEOPLE], [[1, 2], [1, 2, 3]], [[0, 1], [0, 1, 2]]]
)
def test_a_file_of_the_first_release_stays_readable(labels):
    path = Path(__file__).with_name("released.csv")
    x, y = (
        tao.Decision(OneHot((2, 3)), name="x", labels=labels),
        tao.Decision(Grid([0, 0.5, 2]), name="=y"),
    )
    found, cells = (
        judged(problem_of(x, y), path).schedule,
        np.loadtxt(path, delimiter=",", skiprows=1),
    )
    np.testing.assert_array_equal(np.c_[found[x].reshape(4, 6), found[y]], cells[:, 1:])


def test_whole_labels_are_not_mistaken_for_positions(tmp_path):
    problem = lone(OneHot(3), [2, 0, 1])
    assert slots_of(problem, saved(tmp_path, "x[2],x[0],x[1]\n1,0,0\n")) == [[1, 0, 0]]
    with pytest.raises(tao.ModelError, match="labels of `x` or its positions"):
        judged(problem, saved(tmp_path, "x[0],x[1],x[2]\n1,0,0\n"))


@pytest.mark.parametrize(
    "text",
    [
        "x\nBob\nAnn\n",
        "who\nBob\nAnn\n",
        "Our rota\nday,who,note\nMon,bob,\nMon,Ann,late\n",
        "slot,axis 0\n1,Ann\n0,Bob\n",
        "week,who,value\n10,Ann,1\n9,Bob,1\n",
    ],
)
def test_one_column_of_labels_will_do_for_a_one_hot_vector(text, tmp_path):
    assert slots_of(lone(OneHot(3), PEOPLE), saved(tmp_path, text)) == [[0, 1, 0], [1, 0, 0]]


@pytest.mark.parametrize(
    "text",
    [
        "week,second,first\n1,Ann,Bob\n2,-,Zoë\n",
        "week,Ann,Bob,Zoë\n1,second,first,-\n2,-,-,first\n",
        '"x[:,first]","x[:,second]"\nBob,Ann\nZoë,-\n',
        "Woche,Rolle,Wer\n2,first,Zoë\n1,first,Bob\n1,second,Ann\n",
        "date,role,who\n8 May,first,Bob\n1 June,first,Zoë\n8 May,second,Ann\n",
    ],
)
@pytest.mark.usefixtures("_chunked")
def test_a_rota_is_read_as_it_is_kept(text, tmp_path):
    found = slots_of(lone(Assignment((3, 2)), [PEOPLE, ROLES]), saved(tmp_path, text))
    assert found == [[[0, 1], [1, 0], [0, 0]], [[0, 0], [0, 0], [1, 0]]]


@pytest.mark.parametrize("text", ["Ann,Bob\nBob,Ann\n", "slot,a,b\n0,Ann,Bob\n"])
def test_axes_with_the_same_labels_are_not_guessed(text, tmp_path):
    with pytest.raises(tao.ModelError, match=r"rows or the columns|which axis"):
        judged(lone(Assignment((2, 2)), [PEOPLE[:2]] * 2), saved(tmp_path, text))


def test_a_one_hot_matrix_takes_a_choice_for_each_row(tmp_path):
    problem, wanted = lone(OneHot((2, 3)), [ROLES, PEOPLE]), [[[1, 0, 0], [0, 1, 0]]]
    assert slots_of(problem, saved(tmp_path, "second,first\nBob,Ann\n")) == wanted
    assert slots_of(problem, [["Ann", "Bob"]]) == wanted


AWKWARD = ["=cmd", "'=cmd", "''=cmd", "<b>x</b>", "$a$", "a,b", " a", "' a", "a", "a ", "A", '"q"']
AWKWARD += ['a "b"', "a\nb", "a\r\nb", "a;b;c", "a\tb", "", "-", "slot", "value", "x[0]", "@", "名"]


@pytest.mark.parametrize("layout", ["wide", "long"])
@pytest.mark.parametrize("labels", [[AWKWARD], [AWKWARD, ["b", "a,b", "+1"]]], ids=len)
@pytest.mark.usefixtures("_chunked")
def test_awkward_labels_stay_text_and_come_back(labels, layout, tmp_path):
    shape = tuple(map(len, labels))
    problem, path = lone(Binary(shape), labels), tmp_path / "log.csv"
    log = np.eye(np.prod(shape)).reshape(-1, *shape)
    result = judged(problem, log)
    result.to_csv(path, layout)
    with path.open(encoding="utf-8", newline="") as file:
        assert not any(c.lstrip().startswith(tuple("=+-@")) for r in csv.reader(file) for c in r)
    assert slots_of(problem, path) == log.tolist()
    assert slots_of(problem, result.to_frame(layout=layout)) == log.tolist()


def test_the_scanner_rounds_every_number_as_python_does():
    random = np.random.default_rng(0)
    values = random.normal(size=5000) * 10.0 ** random.integers(-25, 25, 5000)
    cells = [form % x for x in values for form in ("%.17g", "%.18e", "%.3f", "%.25f", "%.16G")]
    cells += ["9007199254740993", "4503599627370497.5", "1e23", "5e-324", ".5", "+5.", "0e999"]
    rows = Scanner(",", 1, [0], []).rows("\n".join(cells), 0, NumberReader(None, "."))
    assert rows.numbers[:, 0].tolist() == list(map(float, cells))


def test_a_shuffled_long_file_of_many_blocks_is_put_in_order(tmp_path, monkeypatch):
    monkeypatch.setattr(decoding, "_CHUNK", 500)
    monkeypatch.setattr(long, "BLOCK", 30)
    random, problem = np.random.default_rng(0), amounts()
    log = random.random((600, 3)) * (random.random((600, 3)) < 0.3)
    judged(problem, log).to_csv(path := tmp_path / "log.csv", "long")
    header, *rows = path.read_text(encoding="utf-8").splitlines()
    shuffled = saved(tmp_path, "\n".join([header, *random.permutation(rows)]))
    assert slots_of(problem, shuffled) == log.tolist()


@pytest.mark.usefixtures("_chunked")
def test_a_mangled_file_gives_data_or_one_of_our_errors(tmp_path):
    random, rota = np.random.default_rng(0), lone(Assignment((3, 2)), [PEOPLE, ROLES])
    cases = [(amounts(), WIDE), (amounts(), LONG), (lone(OneHot(3), PEOPLE), "day,who\nMo,Ann\n")]
    cases += [(rota, "week,first,second\n1,Ann,-\n"), (rota, "week,a,b\n1,Ann,first\n2,Bob,first")]
    pieces = [bytes([byte]) for byte in b",;\t\"'\r\n\0 .-e9[\xff\xc3"] + [b"", b"nan", b"slot"]
    for trial in range(400):
        problem, text = cases[trial % len(cases)]
        content = list(FORMS.values())[random.integers(len(FORMS))](text)
        data = bytearray(content if isinstance(content, bytes) else content.encode())
        for at in random.integers(len(data), size=random.integers(1, 4)):
            data[at : at + random.choice([0, 1, 1, 9, 99])] = pieces[random.integers(len(pieces))]
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            try:
                judged(problem, saved(tmp_path, bytes(data)))
            except ValueError as error:
                if not isinstance(error, tao.ModelError) and "no slots" not in str(error):
                    raise


MODEL = """
import cvxpy as cp, cvxtao as tao
x = tao.Decision(tao.sets.OneHot(2), name="x", labels=["Ann", "Bob"])
problem = tao.Problem(cp.Minimize(cp.max(x)))
"""


@pytest.mark.parametrize(("last", "status"), [("Bob", 0), ("Ann", 1), ("Cy", 2)])
def test_the_command_tells_passed_from_failed_and_bad_input(last, status, tmp_path):
    (model := tmp_path / "model.py").write_text(MODEL)
    assert main(["evaluate", str(model), str(saved(tmp_path, f"x\nAnn\n{last}\n"))]) == status


def test_a_file_is_read_without_pandas(tmp_path):
    code = f"import sys; sys.modules['pandas'] = None{MODEL}problem.evaluate(sys.argv[1])"
    command = [sys.executable, "-c", code, saved(tmp_path, "x\nAnn\n")]
    subprocess.run(command, check=True, cwd=Path(__file__).parents[2])
