"""Nothing is lost: the rule for outputs, interrupted writes, and reading back what we write."""

import csv
import os
import random
import signal
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import neumark
import neumark_backends as backends
from neumark_backends.chip.prediction import tolerance
from neumark_backends.chip.table.table_file import load_settings
from neumark_backends.lab.data.counts_file import read_counts, save_counts
from neumark_backends.lab.data.plan_file import read_plan
from neumark_backends.lab.data.readings_file import read_readings
from support import EXAMPLES, run, run_json

STATES, SWEEPS = EXAMPLES / "two_states.json", EXAMPLES / "lab/sweeps.csv"
PAIR = [[1, 0], [0.6, 0.8]]
READINGS = "input,A1_theta,out0,out1\n0,0.5,0.25,0.75\n"


def files():
    return {str(path): path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.fixture
def lab():
    neumark.save_program(neumark.compile(PAIR), "p.json")
    backends.save_chip(backends.blank_chip(3), "c.json")
    backends.save_chip(backends.blank_chip(4), "chip.json")
    Path("readings.csv").write_text(READINGS)
    return files()


@pytest.mark.parametrize(
    "command",
    [
        ("calibrate", SWEEPS, "-o", "chip.json"),
        ("compile", STATES, "-o", "chip.json"),
        ("decompose", EXAMPLES / "tritter.csv", "-o", "chip.json"),
        ("table", "p.json", "-o", "chip.json"),
        ("table", "p.json", "-o", "readings.csv"),
        ("plan", "--chip", "c.json", "-o", "readings.csv"),
        ("emit", "p.json", "--to", "unitary", "-o", "readings.csv"),
        ("simulate", "p.json", "--shots", 10, "--counts", "readings.csv"),
        ("emulate", "--chip", "c.json", "--bench", "chip.json", "--seconds", 0),
        ("chip", "--ports", 2, "-o", "p.json"),
        ("learn", "readings.csv", "--chip", "c.json", "-o", "p.json"),
    ],
)
def test_a_file_of_another_kind_is_refused(lab, command):
    assert "another kind" in run(*command, status=2).stderr
    assert files() == lab


def test_two_outputs_need_two_paths(lab):
    Path("link.json").symlink_to("t.json")
    assert "two outputs" in run("table", "p.json", "-o", "t.json", "-o", "link.json", status=2).stderr
    assert "two outputs" in run("simulate", "p.json", "--counts", "a.svg", "--plot", "./a.svg", status=2).stderr
    assert files() == lab


def test_what_can_be_made_again_is_simply_replaced(lab):
    for strategy in ("optimal", "min-error"):
        run("compile", STATES, "--strategy", strategy, "-o", "p.json", "--plot", "v.png")
        run("table", "p.json", "--chip", "c.json", "-o", "t.json", "-o", "t.csv")
        run("emit", "p.json", "--to", "blackbird", "-o", "p.xbb")
        run("emit", "p.json", "--to", "xir", "--prepare", "-o", "jobs")
    assert [name for name in files() if ".bak" in name] == []


def test_anything_else_is_copied_once(lab):
    for _ in range(2):
        run("chip", "--ports", 3, "-o", "chip.json")
    assert "chip.json.bak1" in run("chip", "--ports", 2, "-o", "chip.json").stderr
    notes = {"n.json": b'{"old": {"format": "neumark-program"}}', "n.pdf": b"%PDF-1.4", "jobs/state-0.xir": b"mine"}
    Path("jobs").mkdir()
    for name, content in notes.items():
        Path(name).write_bytes(content)
    run("compile", STATES, "-o", "n.json", "--plot", "n.pdf")
    run("emit", "p.json", "--to", "xir", "--prepare", "-o", "jobs")
    expected = {"chip.json.bak": lab["chip.json"], "chip.json.bak1": lab["c.json"]}
    expected |= {f"{name}.bak": content for name, content in notes.items()}
    assert {name: content for name, content in files().items() if ".bak" in name} == expected


@pytest.mark.skipif(os.name != "posix", reason="signals")
def test_being_killed_leaves_the_old_file_alone():
    Path("a.txt").write_text("old")
    code = (
        "import signal; from neumark.files.storage import write_text\n"
        "write_text('a.txt', (piece or signal.raise_signal(signal.SIGTERM) for piece in ('new', '')))"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == -signal.SIGTERM
    assert files() == {"a.txt": b"old"}


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="no device that is always full")
def test_a_full_disk_gives_one_line():
    assert "No space left" in run("compile", STATES, "-o", "/dev/full", status=2).stderr
    with Path("/dev/full").open("w") as full:
        command = [sys.executable, "-c", "from neumark_cli.main import main; main()", "compile", STATES]
        done = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, text=True)
    without_progress = [line for line in done.stderr.splitlines() if not line.startswith("[")]
    assert (done.returncode, without_progress) == (2, ["Error: cannot finish: No space left on device"])


def test_too_little_memory_gives_one_line(monkeypatch):
    monkeypatch.setattr(np.lib.format, "read_array", lambda *_, **__: np.empty(2**57))
    np.save("a.npy", PAIR)
    assert run("compile", "a.npy", status=2).stderr.startswith("Error: there is too little memory")


def test_a_scheduler_without_workers_gives_one_line(lab, monkeypatch):
    from distributed import LocalCluster

    monkeypatch.setattr(tolerance, "_WORKER_WAIT_S", 0.1)
    with LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster:
        assert "has no workers" in run("tolerance", "p.json", "--dask", cluster.scheduler_address, status=2).stderr


def test_shots_may_have_an_exponent(lab):
    assert np.sum(run_json("simulate", "p.json", "--shots", "1.5e9")["counts"]) == 3_000_000_000
    run("simulate", "p.json", "--shots", "1.55e1", status=2)


def odd_names(seed, count):
    pieces = [*"#%'\"=+-@ ,;|\t\r\n[]{}().015aVé", "//", "\r\n", "(*", "*)", "...", "1,234", "N/A", "sep=", "\x1b"]
    rng, names = random.Random(seed), set()
    while len(names) < count:
        names.add("".join(rng.choices(pieces, k=rng.randint(1, 4))))
    return rng.sample(sorted(names), count)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("name", "rounds"), [("n.csv", 200), ("n.xlsx", 15)])
def test_counts_and_programs_come_back_with_any_labels(name, rounds):
    plain, events = neumark.compile(PAIR), np.array([[5, 0, 7, 1, 0], [0, 4, 9, 0, 2]])
    for labels in [("#1", "%2"), ("'=a", "=a"), ("a\r", "a\n"), ("\0", "b"), *(odd_names(s, 2) for s in range(rounds))]:
        program = replace(plain, ensemble=replace(plain.ensemble, labels=tuple(labels)), labels=tuple(labels))
        save_counts(program, events, name)
        assert read_counts(name, program, program.outcomes).clicks.tolist() == events[:, :3].tolist(), labels
        neumark.save_program(program, "p.toml")
        assert neumark.load_program("p.toml").labels == tuple(labels)
    assert Path(name).read_bytes().startswith(b"PK") == (name == "n.xlsx")


def test_counts_with_unquoted_hash_labels_still_open():
    program = neumark.compile(PAIR, labels=["#1", "% 2"])
    Path("n.csv").write_text("state,port 0,port 1,port 2,lost,multiple\n#1,5,0,7,0,0\n% 2,0,4,9,0,0\n")
    assert read_counts("n.csv", program, program.outcomes).clicks.tolist() == [[5, 0, 7], [0, 4, 9]]


def test_chips_tables_plans_and_readings_come_back_with_any_names():
    blank = backends.blank_chip(3)
    made = backends.make_table(neumark.compile(PAIR), blank)
    for seed in range(40):
        names = dict(zip(blank.heater_index, odd_names(seed, len(blank.heaters)), strict=True))
        chip = replace(blank, heaters=tuple(replace(heater, name=names[heater.name]) for heater in blank.heaters))
        table = replace(made, settings=tuple(replace(s, heater=names[s.heater]) for s in made.settings))
        backends.save_chip(chip, "c.json")
        backends.save_table(table, "t.json")
        backends.save_table(table, "t.csv")
        assert (backends.load_chip("c.json").heaters, backends.load_table("t.json")) == (chip.heaters, table)
        assert [(s.heater, s.drive) for s in load_settings("t.csv")] == [(s.heater, s.drive) for s in table.settings]
        with Path("t.csv").open(newline="", encoding="utf-8") as stream:
            assert not any(row[0].lstrip().startswith(tuple("=+-@")) for row in csv.reader(stream))
        backends.plan_readings(chip, "plan.csv", readings=3)
        assert read_plan("plan.csv", chip).ports.tolist() == [0, 1, 2]
        if seed < 10:
            backends.measure_plan("plan.csv", chip, lambda *_: [1.5, 3.0, 6.0], f"r{seed}.csv")
            light = read_readings(f"r{seed}.csv", chip).light
            assert np.allclose(light / light.min(), [[1], [2], [4]])
