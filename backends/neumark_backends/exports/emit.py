"""Write a program for another tool."""

from neumark import Program
from neumark.for_backends import FilePath, check_choice, write_text
from neumark_backends.choices import TARGETS
from neumark_backends.exports.blackbird_text import blackbird_text
from neumark_backends.exports.perceval_circuit import perceval_script
from neumark_backends.exports.strawberryfields_script import strawberryfields_script
from neumark_backends.exports.xir_text import xir_text

_EXPORTERS = {
    "strawberryfields": strawberryfields_script,
    "blackbird": blackbird_text,
    "xir": xir_text,
    "perceval": perceval_script,
}


def emit(program: Program, to: str, path: FilePath) -> None:
    """`to` is "strawberryfields" or "perceval" for a Python script that runs as it is, "blackbird" or "xir"."""
    check_choice("target", to, TARGETS)
    write_text(path, _EXPORTERS[to](program))
