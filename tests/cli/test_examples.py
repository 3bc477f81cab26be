"""`neumark examples`, from a clone and from a wheel."""

import os
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
from hatchling.builders.wheel import WheelBuilder

from neumark_cli import options
from support import EXAMPLES, ROOT, run, run_json


def contents(folder):
    files = (path for path in Path(folder).rglob("*") if path.is_file())
    litter = {"__pycache__", ".ipynb_checkpoints"}
    return {path.relative_to(folder): path.read_bytes() for path in files if not litter & set(path.parts)}


def test_a_missing_example_points_to_the_command_that_brings_it():
    assert "`neumark examples`" in run("compile", "examples/bb84.csv", status=2).stderr
    assert "`neumark examples`" in run("plan", "--chip", "examples/lab/design.toml", "-o", "p.csv", status=2).stderr
    assert "`neumark examples`" not in run("compile", "examples/mine.csv", status=2).stderr
    run("examples")
    assert contents("examples") == contents(EXAMPLES)
    assert run_json("compile", "examples/bb84.csv", "--copies", 3)["total_success"] == pytest.approx(0.5)


def test_nothing_of_the_users_is_replaced():
    run("examples", "a/b")
    changed, removed, linked = (Path("a/b", name) for name in ("bb84.csv", "lab/plan.csv", "trine.csv"))
    changed.write_text("mine")
    removed.unlink()
    linked.unlink()
    linked.symlink_to("nowhere")
    copies = run_json("examples", "a/b")
    assert (copies["written"], copies["kept"]) == ([str(removed)], [str(changed), str(linked)])
    assert (changed.read_text(), linked.exists()) == ("mine", False)
    result = run("examples", "a/b")
    assert result.stdout.startswith("Copied 0 files")
    assert "bb84.csv" in result.stderr


def test_a_file_in_the_way_is_bad_input():
    Path("examples").write_text("mine")
    run("examples", status=2)
    assert "examples" in run("examples", "examples/below", status=2).stderr
    assert Path("examples").read_text() == "mine"


def test_an_installation_without_examples_says_so(monkeypatch):
    monkeypatch.setattr(options, "EXAMPLES", Path("nowhere"))
    assert "install Neumark again" in run("examples", status=2).stderr


def test_a_wheel_carries_the_examples(tmp_path):
    (wheel,) = WheelBuilder(str(ROOT)).build(directory=str(tmp_path), versions=["standard"])
    installed = tmp_path / "environment" / "site-packages"
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(installed)
    packages = sorted(path.name for path in installed.iterdir() if path.suffix != ".dist-info")
    assert packages == ["neumark", "neumark_backends", "neumark_cli"]
    (installed / "neumark_cli/examples/mark.txt").write_text("Only this installation has it.")
    environment = os.environ | {"PYTHONPATH": str(installed)}
    subprocess.run([sys.executable, "-m", "neumark", "examples"], env=environment, check=True)
    Path("examples/mark.txt").unlink()
    assert contents("examples") == contents(EXAMPLES)
