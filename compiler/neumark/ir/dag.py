"""Circuits as networkx graphs: elements are the nodes, and the modes between them are the edges."""

from collections.abc import Iterable

import networkx as nx

from neumark.errors import InputError
from neumark.ir.elements import BeamSplitter, Element, PhaseShifter


def build_dag(modes: int, elements: Iterable[Element]) -> nx.DiGraph:
    dag = nx.DiGraph(modes=modes)
    last: dict[int, int] = {}
    for node, element in enumerate(elements):
        dag.add_node(node, element=element)
        for source in {last[mode] for mode in element.modes if mode in last}:
            dag.add_edge(source, node, modes=tuple(mode for mode in element.modes if last.get(mode) == source))
        last.update(dict.fromkeys(element.modes, node))
    return dag


def elements_in_order(dag: nx.DiGraph) -> list[Element]:
    """The graph's elements in an order that light can meet them, the nodes' own order where it is one."""
    if not nx.is_directed_acyclic_graph(dag):
        raise InputError("the graph has a cycle or no direction; light passes a circuit one way")
    position = {node: number for number, node in enumerate(dag)}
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
    return elements
