"""Counts as labs save them."""

import warnings
from pathlib import Path

import numpy as np
import pytest

import neumark
from neumark_backends.lab.data.counts_file import read_counts, save_counts
from support import run_json

PROGRAM = neumark.compile([[1, 0], [0.6, 0.8]], labels=["H", "T"])
OUTCOMES = (0, 1, None)


def read(header, first="H,40,0,60", second="T,1,39,60", **options):
    Path("n.csv").write_text(f"{header}\n{first}\n{second}\n", encoding="utf-8")
    with warnings.catch_warnings(action="ignore"):
        return read_counts("n.csv", PROGRAM, OUTCOMES, **options)


@pytest.mark.parametrize(
    "lines",
    [
        ["state,PD0,PD1,PD2"],
        ["Prepared state,SNSPD 1,SNSPD 2,SNSPD 3"],
        ["input,counts_0,counts_1,counts_2"],
        ["label,Ch1 (counts),Ch2 (counts),Ch3 (counts)"],
        [",state,port 0,port 1,port 2", "0,H,40,0,60", "1,T,1,39,60"],
        ["state,port 0,port 1,port 2,time_s,T (°C)", "H,40,0,60,0.5,21.3", "T,1,39,60,0.5,21.4"],
        ["timestamp,state,D0,D1,D2,operator", "2026-03-01 10:00,H,40,0,60,me", "2026-03-01 10:05,T,1,39,60,me"],
        ["index,state,inconclusive,H,T,duration", "0,H,60,40,0,9", "1,T,60,1,39,9"],
        ["state,port 0,port 1,port 2", "H,40.0,0.0,6e1", "T,1.0,39.0,60.0\nTotal,41,39,120"],
        ["detector,H,T", "PD0,40,1\nPD1,0,39", "PD2,60,60"],
        ["time,state,channel,counts", "0,H,1,40\n1,H,3,60", "2,T,1,1\n3,T,2,39\n4,T,3,60"],
    ],
    ids=lambda lines: lines[0],
)
def test_one_table_in_many_forms(lines):
    counts = read(*lines)
    assert (counts.clicks.tolist(), counts.ports, counts.shots) == (
        [[40, 0, 60], [1, 39, 60]],
        ((0,), (1,), (2,)),
        None,
    )
    shown = run_json("show", "n.csv")
    assert (shown["kind"], shown["clicks"]) == ("counts", 200)


def test_the_shots_come_from_a_column_or_from_the_lost_photons():
    assert read("state,D0,D1,heralds", "H,4,0,60", "T,1,3,70").shots.tolist() == [60, 70]
    assert read("state,D0,D1,lost,multiple", "H,4,0,60,1", "T,1,3,70,0").shots.tolist() == [65, 74]
    with pytest.raises(ValueError, match="fewer shots"):
        read("state,D0,D1,shots", "H,4,0,3", "T,1,3,70")


@pytest.mark.parametrize("cell", ["", "NaN", "#DIV/0!", "-999", "9.9e37"])
def test_a_count_that_was_not_read_costs_its_column_unless_it_gives_verdicts(cell):
    Path("n.csv").write_text(f"state,C1,C2,C3,lost\nH,999,0,60,5\nT,1,39,{cell},5")
    with pytest.warns(neumark.Notice) as caught:
        counts = read_counts("n.csv", PROGRAM, OUTCOMES)
    assert "line 3, column 'C3'" in str(caught[-1].message)
    assert (counts.clicks.tolist(), counts.shots) == ([[999, 0], [1, 39]], None)
    assert run_json("show", "n.csv")["clicks"] == 1099
    with pytest.raises(ValueError, match="may hide wrong verdicts"):
        read("state,D0,D1,D2", second=f"T,{cell},39,60")


def test_without_a_header_the_columns_may_be_the_watched_ports():
    assert read("", "40,0", "1,39", watched=[0, 1]).ports == ((0,), (1,))


def test_what_cannot_be_placed_is_listed_and_can_be_mapped():
    with pytest.raises(ValueError, match=r"'left' is no port.*we read 'state' as the state, 'D0' and 'D1' as output"):
        read("state,D0,D1,left")
    assert read("state,D0,D1,left", columns={"left": "port 2"}).clicks[:, 2].tolist() == [60, 60]
    with pytest.raises(ValueError, match="holds a rate"):
        read("state,PD0 (cps),PD1 (cps),PD2 (cps)")


@pytest.mark.parametrize("label", ["1-2", "007", "1.50", "1e5", "10:30", "50%", "3/4", "SEPT2", "1-Mar", "true", " b"])
def test_a_label_that_a_spreadsheet_would_change_gets_an_apostrophe(label):
    program = neumark.compile([[1, 0], [0.6, 0.8]], labels=[label, "1.5"])
    save_counts(program, np.ones((2, 5), dtype=int), "n.csv")
    assert [line.split(",")[0] for line in Path("n.csv").read_text().splitlines()] == ["state", f"'{label}", "1.5"]


def test_a_workbook_keeps_the_spaces_around_labels():
    program = neumark.compile([[1, 0], [0.6, 0.8]], labels=["b ", " b"])
    save_counts(program, np.array([[4, 0, 6, 0, 0], [0, 3, 7, 0, 0]]), "n.xlsx", watched=[0, 1])
    assert run_json("show", "n.xlsx")["states"] == ["b ", " b"]
    assert read_counts("n.xlsx", program, OUTCOMES).clicks.tolist() == [[4, 0], [0, 3]]
