"""The examples in the README and the docs run, and print what they show."""

import doctest
import re
import shlex
from pathlib import Path

import pytest

import neumark
import neumark_backends as backends
from support import EXAMPLES, ROOT, run

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL)


def pages_with(language):
    return pytest.mark.parametrize(
        "page", [page for page in PAGES if blocks(page, language)], ids=lambda page: page.name
    )


@pytest.fixture(autouse=True)
def beside_the_examples(in_scratch_folder):
    Path("examples").symlink_to(EXAMPLES)


@pages_with("console")
def test_commands(page):
    design = backends.load_chip(EXAMPLES / "lab/design.toml")
    with backends.QontrolEmulator(design) as emulator, backends.EmulatedLab(design, "bench.toml"):
        for example in re.split(r"^\$ neumark ", "".join(blocks(page, "console")), flags=re.MULTILINE)[1:]:
            command, shown = example.split("\n", 1)
            printed = run(*shlex.split(command.replace("$PORT", emulator.port))).stdout
            assert doctest.OutputChecker().check_output(shown, printed, doctest.ELLIPSIS), f"{command}\n{printed}"


@pages_with("pycon")
def test_python(page):
    examples = doctest.DocTestParser().get_doctest("".join(blocks(page, "pycon")), {}, page.name, str(page), 0)
    assert doctest.DocTestRunner().run(examples).failed == 0


def test_the_files_of_the_formats_page_load():
    for name, text in zip(
        ("states.json", "elements.json", "mzis.json"), blocks(ROOT / "docs/formats.md", "json"), strict=True
    ):
        Path(name).write_text(text)
    assert neumark.read_states("states.json").labels == ("H", "tilted")
    assert [len(backends.load_chip(name).interferometers) for name in ("elements.json", "mzis.json")] == [1, 1]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
