"""The angles of a circuit, as a terminal and a report list them."""

from neumark import BeamSplitter, Circuit
from neumark.for_backends import Rows

CONVENTION = (
    "Angles are in radians, in the order that the light meets the elements. A phase shifter is exp(iφ).",
    "A beam splitter is [[cos θ, −exp(−iφ) sin θ], [exp(iφ) sin θ, cos θ]].",
)
_MOST_ELEMENTS = 64 * 65 // 2  # a whole mesh of 64 modes


def circuit_elements(circuit: Circuit) -> list[dict[str, object]]:
    return [
        {"kind": "beam splitter", "modes": element.modes, "theta": element.theta, "phi": element.phi}
        if isinstance(element, BeamSplitter)
        else {"kind": "phase shifter", "modes": (element.mode,), "theta": None, "phi": element.phi}
        for element in circuit
    ]


def circuit_rows(circuit: Circuit) -> Rows:
    return Rows(["element", "modes", "θ", "φ"], (one.values() for one in circuit_elements(circuit)), _MOST_ELEMENTS)
