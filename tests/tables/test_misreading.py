"""Files that are easily read as something that they do not say."""

import unicodedata

import pytest

import cvxtao as tao
from cvxtao.sets import Box, OneHot
from cvxtao.tables import csv_table, decoding
from cvxtao.tables.matching import folded
from tests.fuzz import kernels
from tests.tables.tables import PEOPLE, lone, saved, slots_of

ANN, BOB, NOBODY = [1, 0, 0], [0, 1, 0], [0, 0, 0]


def amounts(folder, text):
    return slots_of(lone(Box(0, [1, 1, 1]), PEOPLE), saved(folder, text))


def picks(folder, text):
    return slots_of(lone(OneHot(3), PEOPLE), saved(folder, text))


def test_the_scanner_reads_the_same_without_numba(tmp_path, monkeypatch):
    monkeypatch.setattr(csv_table, "_WORTH_SCANNING", 0)
    with kernels.interpreted():
        assert amounts(tmp_path, "Ann,Bob,Zoë\n300,0.25,1e-300\n") == [[300, 0.25, 1e-300]]


def test_times_in_nanoseconds_are_put_in_their_order(tmp_path):
    text = "time,axis 0,value\n1700000000000000002,Bob,1\n1700000000000000001,Ann,1\n"
    assert amounts(tmp_path, text) == [ANN, BOB]


@pytest.mark.parametrize("again", ["07", "+7", "7.0", '"7,0"'])
def test_a_whole_number_names_one_slot_however_it_is_spelt(tmp_path, again):
    assert amounts(tmp_path, f"week,axis 0,value\n7,Ann,1\n{again},Bob,1\n") == [[1, 1, 0]]


def test_slot_one_thousand_is_not_taken_for_slot_one(tmp_path):
    with pytest.raises(tao.ModelError, match="one slot or two"):
        amounts(tmp_path, "week;axis 0;value\n1;Ann;1\n1.000;Bob;1\n")


def test_the_parts_of_a_slots_name_stay_apart(tmp_path):
    assert amounts(tmp_path, "day,time,axis 0,value\na b,c,Ann,1\na,b c,Bob,1\n") == [ANN, BOB]


def test_a_column_of_notes_does_not_make_a_long_table_wide(tmp_path):
    assert picks(tmp_path, "slot,axis 0\n2,Bob\n0,Ann\n") == [ANN, NOBODY, BOB]
    assert picks(tmp_path, "slot,axis 0,note\n2,Bob,late\n0,Ann,\n") == [ANN, NOBODY, BOB]
    assert picks(tmp_path, "slot,axis 0,note\n0,-,late\n1,Ann,\n") == [NOBODY, ANN]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('note\n1,0,0,"late\n0,1,0,\n0,0,1,"ill"\n', "line 2: a quote is left open"),
        ('"note\n1,0,0,"late"\n0,1,0,\n', "header: a quote is left open"),
        ('note\n"1"0,0,0,\n', "line 2.*part of a number"),
    ],
)
def test_a_stray_quote_neither_hides_rows_nor_joins_digits(tmp_path, text, words):
    with pytest.raises(tao.ModelError, match=words):
        amounts(tmp_path, "Ann,Bob,Zoë," + text)


def test_a_note_may_hold_quotes_and_line_breaks(tmp_path):
    text = 'Ann,Bob,Zoë,note\n"1" ,0,0,"Big" day\n0,1,0,"a ""b""\nc" \n0,0,0,5" disk\n'
    assert amounts(tmp_path, text) == [ANN, BOB, NOBODY]


@pytest.mark.parametrize("chunk", [1, 1000])
def test_only_the_last_row_is_taken_for_a_total_wherever_chunks_end(tmp_path, monkeypatch, chunk):
    monkeypatch.setattr(decoding, "_CHUNK", chunk)
    assert picks(tmp_path, "round,x\nmean,Ann\nmedian,Bob\n") == [ANN, BOB]
    with pytest.raises(tao.ModelError, match=r"line 3.*sums up"):
        picks(tmp_path, "round,x\nmedian,Ann\nmean,Bob\n")


def test_a_lone_column_may_have_trailing_semicolons(tmp_path):
    assert picks(tmp_path, "who;;\nAnn;;\nBob;;\n") == [ANN, BOB]


def test_a_header_alone_is_one_of_our_errors(tmp_path):
    with pytest.raises(tao.ModelError, match="no slots"):
        amounts(tmp_path, "Ann,Bob,Zoë\n")


def test_a_long_run_of_accents_is_not_sorted_as_that_takes_quadratic_time():
    accents = "\u0301\u0316" * 2000
    assert folded(accents) == accents != unicodedata.normalize("NFKC", accents)
