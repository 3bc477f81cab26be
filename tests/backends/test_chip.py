import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import neumark_backends as backends
from neumark_backends.chip.chip import Dac
from neumark_backends.chip.meshes import recognise_mesh
from support import EXAMPLES, chip_transfer, drawn_chip, gaussian, heater_power


def test_chips_round_trip():
    chip = replace(drawn_chip(4), dac=Dac(16, 24.0), input_loss_db=(1.0, 0.0, 2.0, 0.5))
    chip = replace(chip, heaters=(replace(chip.heaters[0], stuck_phase_rad=0.0, flag="dead"), *chip.heaters[1:]))
    backends.save_chip(chip, "chip.json")
    assert backends.load_chip("chip.json") == chip
    assert backends.load_chip(EXAMPLES / "lab/design.toml").dac == Dac(16, 6.0)


@pytest.mark.parametrize(("mesh", "count"), [("clements", 21), ("reck", 21), ("compact", 15)])
def test_meshes_are_recognised_in_any_orientation(mesh, count):
    chip = backends.blank_chip(7, mesh)
    mirrored = tuple(replace(mzi, modes=(5 - mzi.modes[0], 6 - mzi.modes[0])) for mzi in chip.mzis)
    assert len(chip.mzis) == count
    assert {recognise_mesh(replace(chip, mzis=mzis)) for mzis in (chip.mzis, mirrored, mirrored[::-1])} == {mesh}
    assert recognise_mesh(replace(chip, mzis=chip.mzis[1:], heaters=())) == "custom"


@pytest.mark.parametrize("drive", ["current", "voltage"])
@pytest.mark.parametrize("nonlinearity", [0.0, 0.02, -0.02])
def test_the_heater_model_and_its_inverse(drive, nonlinearity):
    heater = replace(backends.blank_chip(2).heaters[0], drive=drive, nonlinearity_per_ma2=nonlinearity)
    current = heater.current(1.2)
    assert heater.power(1.2) == pytest.approx(heater_power(replace(heater, drive="current"), current))
    assert heater.drive_for_power(heater.power(1.2)) == pytest.approx(1.2, rel=1e-13)


def test_optics_and_their_derivatives():
    chip = replace(drawn_chip(4), input_loss_db=(1, 0, 2, 0.5), output_loss_db=(0, 3, 1, 0))
    x, light = gaussian(0, 16).real, gaussian(1, 4, 2)

    def reference(x):
        phases = {
            (mzi.name, role): x[2 * z + k] for z, mzi in enumerate(chip.mzis) for k, role in enumerate(("theta", "phi"))
        }
        return (chip_transfer(chip, phases) * np.exp(1j * x[12:]) @ light)[[3, 1]]

    amplitudes, after, before = chip.optics.linearise(x[:12], light * np.exp(1j * x[12:, None]), np.array([3, 1]))
    assert np.allclose(amplitudes, reference(x))
    for k, step in enumerate(1e-6 * np.eye(16)):
        assert np.allclose(np.outer(after[:, k], before[:, k]), (reference(x + step) - reference(x - step)) / 2e-6)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda d: d["heaters"][2].update(channel=0), "'A1_theta' and 'B1_theta' have a duplicate channel"),
        (lambda d: d["heaters"][1].update(role="theta"), "duplicate MZI and role"),
        (lambda d: d["heaters"][1].update(max_driv=1), "'A1_phi': unknown key 'max_driv'; did you mean 'max_drive'"),
        (lambda d: d["heaters"][1].pop("max_drive"), "'A1_phi': 'max_drive' is missing"),
        (lambda d: d["heaters"][1].update(resistance_ohm=-5), "'A1_phi': 'resistance_ohm' must be above 0"),
        (lambda d: d["heaters"][1].update(rad_per_mw=float("nan")), "'A1_phi': 'rad_per_mw'"),
        (lambda d: d["heaters"][1].update(nonlinearity_per_ma2=-1), "'A1_phi'.*voltage would fall"),
        (lambda d: d["heaters"][1].update(channel=1.5), "'A1_phi': 'channel'"),
        (lambda d: d["heaters"][1].update(drive="power"), "'A1_phi': 'drive'"),
        (lambda d: d["heaters"][1].update(mzi="Z9"), "no MZI 'Z9'"),
        (lambda d: d["mzis"][0].update(modes=[0, 2]), "'A1'.*neighbours"),
        (lambda d: d["mzis"][0].update(modes=[2, 3]), "'A1'.*0 to 2"),
        (lambda d: d["mzis"][0].update(loss_db=-0.2), "'A1'.*positive"),
        (lambda d: d["crosstalk"][0].update(source="X"), r"crosstalk\[0\].*'X'"),
        (lambda d: d["crosstalk"].append(d["crosstalk"][0]), "duplicate source and target"),
        (lambda d: d.update(dac={"bits": 0, "full_scale": 24}), "dac"),
        (lambda d: d.update(output_loss_db=[1]), "each of the 3 ports"),
        (lambda d: d.update(ports=10**9), "limit"),
    ],
)
def test_errors_name_the_entry(edit, message):
    backends.save_chip(drawn_chip(3), "chip.json")
    document = json.loads(Path("chip.json").read_text())
    edit(document)
    Path("chip.json").write_text(json.dumps(document))
    with pytest.raises(ValueError, match=f"^chip.json: .*{message}"):
        backends.load_chip("chip.json")
