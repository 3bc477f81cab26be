import json
import logging
import re
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

from neumark_cli import progress
from neumark_cli.main import main
from support import EXAMPLES, ROOT, run, run_json


@pytest.mark.parametrize("command", main.commands)
def test_every_command_has_json_and_an_example(command):
    text = run(command, "--help").stdout
    assert "--json" in text
    assert re.search(rf"Example:\s+neumark {command}\s", text)


@pytest.mark.parametrize("command", main.commands.values(), ids=main.commands)
def test_help_is_in_sentences_and_names_only_what_exists(command):
    flags = {flag for other in main.commands.values() for option in other.params for flag in option.opts}
    options = [option for option in command.params if option.param_type_name == "option"]
    for text in [command.help.splitlines()[0], *(option.help for option in options)]:
        assert re.fullmatch(r"[A-Z].*\.( \[default: .*\])?", text)
    prose = " ".join([command.help, *(option.help for option in options)])
    assert set(re.findall(r"--[a-z-]+", prose)) <= flags
    assert set(re.findall(r"neumark\s+(\w+)", prose)) <= set(main.commands)


def test_help_lists_every_command_once_in_the_order_of_the_work():
    text = run("--help").stdout
    assert "unambiguous state discrimination" in " ".join(text.split())
    listed = re.findall(r"^  (\w+)  +[A-Z].*\.$", text, re.MULTILINE)
    assert sorted(listed) == sorted(main.commands)
    story = ["examples", "compile", "chip", "plan", "measure", "learn", "table", "trim", "check"]
    assert [command for command in listed if command in story] == story


def test_python_runs_the_package_as_the_command():
    command = [sys.executable, "-m", "neumark", "compile"]
    printed = subprocess.check_output([*command, EXAMPLES / "two_states.json", "--json"])
    assert json.loads(printed)["total_success"] == pytest.approx(0.4)
    assert subprocess.run([*command, "missing.csv"], capture_output=True).returncode == 2


def test_json_from_compile_to_check():
    summary = run_json("compile", EXAMPLES / "two_states.json", "-o", "p.json")
    assert (summary["success"], summary["modes"]) == (pytest.approx([0.4, 0.4]), 3)
    assert np.allclose(run_json("simulate", "p.json")["probabilities"], [[0.4, 0, 0.6], [0, 0.4, 0.6]])
    documents = [
        run_json("decompose", EXAMPLES / "tritter.csv", "--rotations"),
        run_json("emit", "p.json", "--to", "xir", "-o", "p.xir"),
        run_json("draw", "p.json", "-o", "p.svg"),
        run_json("chip", "--ports", 3, "-o", "c.json"),
        run_json("calibrate", EXAMPLES / "lab/sweeps.csv", "-o", "fits.json"),
        run_json("table", "p.json", "--chip", "c.json", "-o", "t.json"),
        run_json("simulate", "p.json", "--shots", 1000, "--seed", 1, "--counts", "n.csv"),
        run_json("check", "p.json", "n.csv"),
        run_json("tolerance", "p.json", "--chips", 2),
        run_json("emulate", "--seconds", 0),
        run_json("emulate", "--instrument", "keithley-2400", "--seconds", 0),
        *(json.loads(path.read_text()) for path in Path().glob("*.json")),
    ]
    assert {(document["format"][:8], type(document["version"])) for document in documents} == {("neumark-", int)}


def test_exit_statuses_and_streams():
    result = run("compile", EXAMPLES / "bb84.csv", "-o", "p.json", status=2)
    assert (result.stdout, len(result.stderr.splitlines()), Path("p.json").exists()) == ("", 1, False)
    Path("s.csv").write_text("label,a,b\n\x1b[2J,2,0\nT,0.6,0.8\n")
    result = run("compile", "s.csv", "-o", "p.json")
    assert result.stderr.startswith("Notice: normalised")
    assert "\\x1b[2J" in result.stdout
    Path("n.csv").write_text("state,0,1,2\n0,400,400,400\n1,400,400,400\n")
    assert "DO NOT FIT" in run("check", "p.json", "n.csv", status=1).stdout
    assert "cannot read" in run("simulate", "missing.json", status=2).stderr


def test_a_tall_file_gets_the_advice_to_transpose():
    Path("s.csv").write_text("1,1\n0,1\n0,2\n")
    assert "--states-in columns" in run("compile", "s.csv", status=2).stderr.splitlines()[-1]
    assert run_json("compile", "s.csv", "--states-in", "columns")["total_success"] == pytest.approx(1 - 6**-0.5)


def test_no_command_loses_a_users_file():
    Path("s.json").write_text(text := (EXAMPLES / "two_states.json").read_text())
    run("compile", "s.json", "-o", "s.json", status=2)
    run("chip", "--ports", 3, "-o", "s.json")
    run("chip", "--ports", 4, "-o", "s.json")
    assert Path("s.json.bak").read_text() == text


def test_long_work_shows_progress(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_INTERVAL_S", 0.01)
    seen = ""
    with progress.showing_progress():
        logging.getLogger("neumark.solver").info("step %d", 7)
        for _ in range(1000):
            time.sleep(0.01)
            if seen := capsys.readouterr().err:
                break
    assert "step 7" in seen


@pytest.mark.parametrize(
    ("arguments", "absent"),
    [
        (["--help"], ["numpy"]),
        (
            ["compile", str(EXAMPLES / "bb84.csv"), "--copies", "3", "-o", "p.json"],
            ["cvxpy", "networkx", "numba", "matplotlib", "strawberryfields", "scipy.optimize", "openpyxl"],
        ),
        (
            ["simulate", str(ROOT / "tests/samples/program-2.json")],
            ["neumark_backends.chip.model", "neumark_backends.chip.tuning", "neumark_backends.lab", "scipy.special"],
        ),
    ],
)
def test_small_jobs_import_nothing_heavy(arguments, absent):
    code = (
        f"import sys; from neumark_cli.main import main; main({arguments}, standalone_mode=False); print(*sys.modules)"
    )
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).splitlines()[-1].split()
    assert not set(absent) & set(loaded)
