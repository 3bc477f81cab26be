"""An immutable circuit, kept in arrays so that a million elements stay practical."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from neumark.display import counted, html_table, spans
from neumark.errors import InputError
from neumark.ir.elements import BeamSplitter, Element, Kind, PhaseShifter
from neumark.limits import MAX_MODES, check_limit
from neumark.numerics.arrays import Complex, Index, Mask, Real, frozen
from neumark.numerics.choice_of_loops import loops_for
from neumark.progress import progress

if TYPE_CHECKING:
    import networkx as nx


# Between two such batches, progress is told and Ctrl-C is heard.
_ELEMENTS_AT_ONCE = 2**16
_NOT_GIVEN = np.empty(0, dtype=np.intp)


@dataclass(frozen=True, eq=False, repr=False)
class Circuit:
    """Beam splitters and phase shifters on some modes, in the order in which light meets them.

    You get one from `decompose` or as the `circuit` of a `Program`, or you build one with `from_elements` or
    `from_dag`. It cannot be changed. Iterating over it gives its elements, and ``len(circuit)`` is their number.

    Attributes
    ----------
    modes : int
        The number of modes. They are counted from 0.
    beam_splitters : int
        The number of beam splitters.
    depth : int
        The most beam splitters on any path through the circuit. Phase shifters do not count.
    dag : networkx.DiGraph
        The circuit as a directed graph, which is made anew each time. Node i has element i as its `element`, and each
        edge has the `modes` that carry light from one node to the next.

    Other Parameters
    ----------------
    pairs : ndarray of int, shape (elements, 2)
        The modes (a, b) of each element, with a < b for a beam splitter and a = b for a phase shifter.
        `from_elements` works out this and the next three.
    theta : ndarray of float, shape (elements,)
        The angle θ of each element. It is 0 for a phase shifter.
    phi : ndarray of float, shape (elements,)
        The phase φ of each element.
    kinds : ndarray of int, shape (elements,), optional
        1 for a beam splitter and 0 for a phase shifter. By default a repeated mode marks a phase shifter.

    Examples
    --------
    A Mach-Zehnder interferometer with a phase of π in one arm leaves the light in its mode.

    >>> from math import pi
    >>> from neumark import BeamSplitter, Circuit, PhaseShifter
    >>> half = BeamSplitter((0, 1), pi / 4, 0)
    >>> circuit = Circuit.from_elements(2, [half, PhaseShifter(0, pi), half])
    >>> circuit
    <Circuit: 2 modes, 2 beam splitters, depth 2>
    >>> abs(circuit.apply([1, 0])).round(6)
    array([1., 0.])
    """

    modes: int
    pairs: Index
    theta: Real
    phi: Real
    kinds: Index = field(default_factory=lambda: _NOT_GIVEN)
    is_splitter: Mask = field(init=False)

    def __post_init__(self) -> None:
        pairs = np.asarray(self.pairs).reshape(-1, 2)
        if not isinstance(self.modes, int | np.integer) or self.modes < 1:
            raise InputError(f"a circuit needs a whole number of modes, at least 1, not {self.modes!r}")
        check_limit("the number of modes", self.modes, MAX_MODES)
        if pairs.size and pairs.dtype.kind not in "iu":
            raise InputError("the modes of every element must be whole numbers")
        pairs = pairs.astype(np.intp, order="C")
        theta, phi = np.array(self.theta, dtype=float), np.array(self.phi, dtype=float)
        ends = pairs.view(np.uintp)  # a negative mode becomes too large
        a, b = ends[:, 0], ends[:, 1]
        # Without kinds, a repeated mode marks a phase shifter.
        has_kinds, two_modes = self.kinds is not _NOT_GIVEN, a != b
        kinds = np.array(self.kinds if has_kinds else two_modes, dtype=np.intp)
        if not theta.shape == phi.shape == kinds.shape == a.shape:
            raise InputError("a circuit needs one kind, one theta and one phi for each element")
        _require((a <= b) & (b < int(self.modes)), f"modes must ascend and lie between 0 and {self.modes - 1}")
        _require(np.isfinite(theta) & np.isfinite(phi), "angles must be finite")
        if has_kinds:
            is_splitter, is_shifter = kinds == int(Kind.BEAM_SPLITTER), kinds == int(Kind.PHASE_SHIFTER)
            _require(is_shifter | is_splitter, "it must be a beam splitter or a phase shifter")
            _require(is_shifter | two_modes, "a beam splitter needs two different modes")
            _require(is_splitter | ~two_modes, "a phase shifter has one mode, and no theta")
        _require(two_modes | (theta == 0), "a phase shifter has one mode, and no theta")
        for array in (pairs, theta, phi, kinds, two_modes):
            array.setflags(write=False)
        vars(self).update(modes=int(self.modes), pairs=pairs, theta=theta, phi=phi, kinds=kinds, is_splitter=two_modes)

    @classmethod
    def from_elements(cls, modes: int, elements: Iterable[Element]) -> Circuit:
        """Build a circuit from its elements.

        Parameters
        ----------
        modes : int
            The number of modes.
        elements : iterable of BeamSplitter or PhaseShifter
            The elements, in the order in which light meets them.

        Returns
        -------
        Circuit
            The circuit with these elements.

        Raises
        ------
        InputError
            If an element's modes do not ascend or lie outside the circuit, or one of its angles is not finite.
        """
        elements = list(elements)
        for number, element in enumerate(elements):
            if not isinstance(element, BeamSplitter | PhaseShifter):
                raise InputError(f"element {number} is {element!r:.60}; give a BeamSplitter or a PhaseShifter")
            if isinstance(element, BeamSplitter) and len(element.modes) != 2:
                raise InputError(f"element {number} is invalid: a beam splitter needs two different modes")
        return cls(
            modes,
            np.array([(element.modes[0], element.modes[-1]) for element in elements]),
            np.array([element.theta if isinstance(element, BeamSplitter) else 0.0 for element in elements]),
            np.array([element.phi for element in elements]),
            np.array([element.kind for element in elements]),
        )

    @classmethod
    def from_dag(cls, dag: nx.DiGraph) -> Circuit:
        """Build a circuit from a directed graph, such as a `dag` that you have edited.

        Parameters
        ----------
        dag : networkx.DiGraph
            A graph with an `element` on each node, and the number of modes as ``dag.graph["modes"]``.

        Returns
        -------
        Circuit
            The circuit, with its elements in an order that follows the edges.

        Raises
        ------
        InputError
            If the graph has a cycle, a node has no element, or no path orders two elements that share a mode.
        """
        import networkx as nx

        if not nx.is_directed_acyclic_graph(dag):
            raise InputError("the graph has a cycle or no direction; light passes a circuit one way")
        position = {node: number for number, node in enumerate(dag)}  # the nodes keep their order where they can
        elements = []
        last: dict[int, object] = {}
        for node in nx.lexicographical_topological_sort(dag, key=position.get):
            element = dag.nodes[node].get("element")
            if not isinstance(element, PhaseShifter | BeamSplitter):
                raise InputError(f"node {node!r} needs an 'element' attribute: a BeamSplitter or a PhaseShifter")
            for mode in element.modes:
                if mode in last and not nx.has_path(dag, last[mode], node):
                    raise InputError(f"nodes {last[mode]!r} and {node!r} share mode {mode} in no order; add an edge")
            last.update(dict.fromkeys(element.modes, node))
            elements.append(element)
        return cls.from_elements(dag.graph.get("modes"), elements)

    @property
    def dag(self) -> nx.DiGraph:
        """A new graph. Node i holds `element` i; an edge holds the `modes` that carry light from node to node."""
        import networkx as nx

        dag = nx.DiGraph(modes=self.modes)
        last: dict[int, int] = {}
        for node, element in enumerate(self):
            dag.add_node(node, element=element)
            for source in {last[mode] for mode in element.modes if mode in last}:
                dag.add_edge(source, node, modes=tuple(mode for mode in element.modes if last.get(mode) == source))
            last.update(dict.fromkeys(element.modes, node))
        return dag

    @property
    def beam_splitters(self) -> int:
        """The number of beam splitters."""
        return int(np.count_nonzero(self.is_splitter))

    @cached_property
    def columns(self) -> Index:
        """For each element, the most beam splitters that light can have passed before it."""
        passed = [0] * self.modes
        columns = []
        for a, b, splits in zip(*self.pairs.T.tolist(), self.is_splitter.tolist(), strict=True):
            column = passed[a] if passed[a] > passed[b] else passed[b]
            columns.append(column)
            if splits:
                passed[a] = passed[b] = column + 1
        return frozen(np.array(columns, dtype=np.intp))

    @property
    def depth(self) -> int:
        """The most beam splitters on any path. Phase shifters do not count."""
        return int(self.columns[self.is_splitter].max(initial=-1)) + 1

    def layers(self) -> list[list[Element]]:
        """Sort the elements into layers, each element as early as it can stand.

        Returns
        -------
        list of list of BeamSplitter or PhaseShifter
            The layers, in the order in which light meets them. No two elements of a layer share a mode. Phase shifters
            take a place too, so there can be more layers than the `depth`.
        """
        layers: list[list[Element]] = []
        free_from = [0] * self.modes
        for element in self:
            layer = max(free_from[mode] for mode in element.modes)
            if layer == len(layers):
                layers.append([])
            layers[layer].append(element)
            for mode in element.modes:
                free_from[mode] = layer + 1
        return layers

    def unitary(self) -> Complex:
        """Compute the matrix of the whole circuit.

        Returns
        -------
        ndarray of complex, shape (modes, modes)
            The unitary U, which maps amplitudes as out = U · in.
        """
        return self.apply(np.eye(self.modes))

    def apply(self, amplitudes: ArrayLike) -> Complex:
        """Send light through the circuit, without forming its unitary U.

        Parameters
        ----------
        amplitudes : array_like, shape (modes,) or (modes, n)
            The amplitude that enters each mode. A matrix has a row for each mode and a column for each of n states.

        Returns
        -------
        ndarray of complex
            The amplitudes that leave, U · amplitudes, in the same shape.

        Raises
        ------
        InputError
            If there is not one row for each mode.
        """
        result = np.array(amplitudes, dtype=complex, order="C")
        if result.ndim not in (1, 2) or len(result) != self.modes:
            raise InputError(f"expected amplitudes for {self.modes} modes, not an array of shape {result.shape}")
        rows, count = result.reshape(self.modes, -1), len(self)
        apply_elements = loops_for(count).apply_elements
        for start in range(0, count if rows.size else 0, _ELEMENTS_AT_ONCE):
            progress.step("following the light: %d of %d elements", start, count)
            part = slice(start, start + _ELEMENTS_AT_ONCE)
            apply_elements(rows, self.pairs[part], self.theta[part], self.phi[part])
        return result

    def select(self, keep: Mask) -> Circuit:
        if (keep := np.asarray(keep)).dtype == bool and keep.shape == self.kinds.shape and keep.all():
            return self
        return Circuit(self.modes, self.pairs[keep], self.theta[keep], self.phi[keep], self.kinds[keep])

    def records(self) -> Iterator[tuple[bool, int, int, float, float]]:
        """For each element: whether it is a beam splitter, its two modes, θ and φ. Quicker than the elements."""
        columns = (self.is_splitter, *self.pairs.T, self.theta, self.phi)
        return zip(*(column.tolist() for column in columns), strict=True)

    def __iter__(self) -> Iterator[Element]:
        for splits, a, b, theta, phi in self.records():
            yield BeamSplitter((a, b), theta, phi) if splits else PhaseShifter(a, phi)

    def __len__(self) -> int:
        return len(self.pairs)

    def __eq__(self, other: object) -> bool:
        fields = ("modes", "kinds", "pairs", "theta", "phi")
        return isinstance(other, Circuit) and all(np.array_equal(getattr(self, f), getattr(other, f)) for f in fields)

    def __hash__(self) -> int:
        return hash((self.modes, self.pairs.tobytes()))

    def size_in_words(self) -> str:
        return f"{counted(self.modes, 'mode')}, {counted(self.beam_splitters, 'beam splitter')}, depth {self.depth}"

    def __repr__(self) -> str:
        return f"<Circuit: {self.modes} modes, {self.beam_splitters} beam splitters, depth {self.depth}>"

    def _repr_html_(self) -> str:
        rows = (
            ["beam splitter", spans(pair), theta, phi] if splits else ["phase shifter", pair[0], "", phi]
            for splits, pair, theta, phi in zip(self.is_splitter, self.pairs, self.theta, self.phi, strict=True)
        )
        header = ["element", "modes", "θ (rad)", "φ (rad)"]
        return html_table(f"Circuit: {self.size_in_words()}", header, rows, len(self))


def _require(holds: Mask, rule: str) -> None:
    if np.count_nonzero(holds) < len(holds):
        raise InputError(f"element {holds.argmin()} is invalid: {rule}")
