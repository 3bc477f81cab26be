import json
from dataclasses import replace
from importlib.resources import files
from pathlib import Path
from types import SimpleNamespace

import jsonschema
import numpy as np
import pytest

import neumark
import neumark_backends as backends
from neumark_backends.chip.model.chip import Dac
from neumark_backends.chip.model.elements import Coupler, Loss, Phase
from neumark_backends.chip.model.heater import Crosstalk
from neumark_backends.chip.model.meshes import recognise_mesh
from neumark_backends.choices import CELLS, MESHES
from neumark_backends.records import json_schema
from support import EXAMPLES, ROOT, chip_phases, chip_transfer, drawn_chip, gaussian, heater_power, run, with_heaters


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


def irregular_chip():
    chip = drawn_chip(4, cell="symmetric", screens="outputs")
    extra = (Coupler((1, 2), 0.2, 0.3), Loss(1, 0.7), Phase(2, phase_rad=0.4, name="bare"), Phase(3, phase_rad=1.0))
    heaters = (replace(chip.heaters[0], rad_per_mw=-2.0, rad_per_mw2=0.05), *chip.heaters[1:])
    return replace(
        chip,
        elements=extra + chip.elements,
        heaters=heaters,
        crosstalk=(*chip.crosstalk, Crosstalk("A1_upper", "bare", 0.1)),
        input_loss_db=(1, 0, 2, 0.5),
        output_loss_db=(0, 3, 1, 0),
        max_total_power_mw=80.0,
    )


@pytest.mark.parametrize("chip", [drawn_chip(4), irregular_chip()], ids=["mzis", "elements"])
def test_a_batch_of_settings_gives_the_documented_light(chip):
    drives = np.random.default_rng(0).uniform(0, 1.4, (5, len(chip.heaters)))
    powers = np.array([chip.powers(row) for row in drives]).T
    found = chip.optics.propagate(chip.phases(powers), np.eye(4, dtype=complex)[:, None, :])
    for setting, row in enumerate(drives):
        settings = [SimpleNamespace(heater=h.name, drive=drive) for h, drive in zip(chip.heaters, row, strict=True)]
        assert np.allclose(
            found[:, setting], chip_transfer(chip, chip_phases(chip, SimpleNamespace(settings=settings)))
        )


def test_the_adjoint_gives_the_derivatives_by_phases_and_couplers():
    optics = irregular_chip().optics
    phases, light, view = gaussian(0, optics.site_loss_db.size, 3).real, gaussian(1, 4, 3), gaussian(2, 4, 3)
    adjoint = optics.trace(phases, light).adjoint(view)
    for found, moved in (
        (1j * adjoint.after * adjoint.before, lambda step: optics.trace(phases + step[:, None], light)),
        (adjoint.by_coupler_error(), lambda step: replace(optics, errors=optics.errors + step).trace(phases, light)),
    ):
        changes = [moved(step).output - moved(-step).output for step in 1e-6 * np.eye(len(found))]
        assert np.allclose(found, (view * changes).sum(axis=1) / 2e-6, atol=1e-7)


def saved(chip):
    backends.save_chip(chip, "chip.json")
    return json.loads(Path("chip.json").read_text())


def test_a_chip_is_written_in_the_oldest_version_that_holds_it():
    chip = drawn_chip(4)
    plain = tuple(replace(heater, mzi=None, role=None) for heater in chip.heaters)
    for same in (chip, replace(chip, mzis=(), heaters=plain, elements=chip.parts)):
        assert (saved(same)["version"], "elements" in saved(same), "rad_per_mw2" in str(saved(same))) == (1, 0, 0)
        loaded = backends.load_chip("chip.json")
        assert (loaded.heaters, [mzi.name for mzi in loaded.mzis]) == (chip.heaters, [mzi.name for mzi in chip.mzis])
        assert np.allclose(chip_transfer(loaded, {}), chip_transfer(chip, {}))
    for other in (irregular_chip(), with_heaters(chip, rad_per_mw=-2.5), replace(chip, max_total_power_mw=9.0)):
        assert saved(other)["version"] == 2
        assert backends.load_chip("chip.json") == other


@pytest.mark.parametrize("cell", CELLS)
@pytest.mark.parametrize("mesh", MESHES)
def test_the_command_writes_each_cell_on_each_mesh(cell, mesh):
    run("chip", "--ports", 7, "--mesh", mesh, "--cell", cell, "-o", "chip.json")
    chip = backends.load_chip("chip.json")
    assert (recognise_mesh(chip), chip.lone_couplers, bool(chip.mzis)) == (mesh, 0, cell == "phi-first")


@pytest.mark.parametrize(("name", "kind"), [("chip", backends.Chip), ("table", backends.Table)])
def test_the_shipped_schemas_are_current_and_hold_the_samples(name, kind):
    shipped = json.loads((files("neumark_backends") / "schemas" / f"{name}.schema.json").read_text(encoding="utf-8"))

    def keys(schema):  # the wording differs between versions of pydantic
        return [(list(part["properties"]), part.get("required")) for part in (schema, *schema["$defs"].values())]

    assert keys(shipped) == keys(json_schema(kind, name, 2)), "run: make schemas"
    for path in (ROOT / "tests" / "samples").glob(f"{name}-*.json"):
        jsonschema.validate(document := json.loads(path.read_text(encoding="utf-8")), shipped)
        with pytest.raises(jsonschema.ValidationError):
            jsonschema.validate(document | {"port": 3}, shipped)


def test_keys_and_numbers_may_be_typed_freely():
    document = saved(drawn_chip(2))
    document["heaters"][0] |= {"phase_offset_rad": "pi/2", "drive": "Current ", "comment": "new", "flag": None}
    document["PORTS"] = float(document.pop("ports"))
    Path("chip.json").write_text(json.dumps(document))
    assert backends.load_chip("chip.json").heaters[0].phase_offset_rad == np.pi / 2


def test_values_from_python_are_checked_too():
    with pytest.raises(neumark.InputError, match="'A1_theta': 'max_drive' must be above 0"):
        with_heaters(drawn_chip(2), max_drive=-1)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda d: d["elements"][0].update(ratio=56), r"elements\[0\]: 'ratio' must be at most 1, not 56 .the share"),
        (lambda d: d["elements"][0].update(kind="mmi"), r"elements\[0\]: 'kind' must be one of 'coupler'"),
        (lambda d: d["elements"][0].pop("kind"), r"elements\[0\]: 'kind' must be"),
        (lambda d: d["elements"][0].update(modes=[1]), r"elements\[0\]: 'modes' has too few"),
        (lambda d: d["elements"][0].update(ration=0.5), "did you mean 'ratio'"),
        (lambda d: d["elements"][1].update(mode=4), r"elements\[1\]: the modes of 4 ports"),
        (lambda d: d["elements"][3].pop("phase_rad"), r"elements\[3\]: a phase needs either"),
        (lambda d: d["elements"][4].update(heater="X"), r"elements\[4\]: there is no heater 'X'"),
        (lambda d: d["elements"].append(d["elements"][4]), "duplicate heater"),
        (lambda d: d["elements"].pop(4), "'A1_edge' sets no phase"),
        (lambda d: d["heaters"][0].update(rad_per_mw=0), "'A1_edge'.*must not be 0"),
        (lambda d: d["heaters"][0].update(rad_per_mw2=1), "'A1_edge'.*turn back"),
        (lambda d: d["heaters"][0].update(max_drive=True), "'A1_edge': 'max_drive': expected a number"),
        (lambda d: d.update(version=1), "'A1_edge'.*above 0 in version 1"),
        (lambda d: d.update(version=4), "version 4.*upgrade"),
        (lambda d: d.update(mzis=[{"name": "A", "modes": [0, 1]}]), "not both"),
        (lambda d: d.update(heaters=7), "'heaters' must be a list"),
    ],
)
def test_errors_name_the_element(edit, message):
    edit(document := saved(irregular_chip()))
    Path("chip.json").write_text(json.dumps(document))
    with pytest.raises(neumark.InputError, match=f"^chip.json: .*{message}"):
        backends.load_chip("chip.json")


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
        (lambda d: d.update(detectors=[1, 3]), "'detectors' must list ports from 0 to 2"),
        (lambda d: d.update(detectors=[1, 1]), "'detectors'.*each once"),
        (lambda d: d.update(ground_ohm=-1), "'ground_ohm' must be at least 0"),
        (lambda d: d.update(tilt=[{"target": "X", "rad_per_mw": 1e-4}]), r"tilt\[0\].*'X'"),
        (lambda d: d.update(background={"stray": [[0.1, 0.1]]}), "'stray'.*each of the 3 ports"),
        (lambda d: d.update(readout={"dark": [0.1]}), "'dark'.*each of the 3 ports"),
    ],
)
def test_errors_name_the_entry(edit, message):
    edit(document := saved(drawn_chip(3)))
    Path("chip.json").write_text(json.dumps(document))
    with pytest.raises(ValueError, match=f"^chip.json: .*{message}"):
        backends.load_chip("chip.json")
