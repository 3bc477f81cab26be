from types import SimpleNamespace

import networkx as nx
import numpy as np
import pytest

from neumark import BeamSplitter, Circuit, PhaseShifter, passes
from neumark.ir.passes import between_neighbours, inverse, on_modes
from support import gaussian, unitary_of


def random_circuit(seed, modes=5, length=25):
    """With many bars, crosses and repeated pairs, and angles of any sign and size."""
    rng = np.random.default_rng(seed)

    def angle():
        return float(rng.choice([0, np.pi / 2, np.pi, 2 * np.pi, *rng.uniform(-7, 7, 4)]))

    elements = []
    for _ in range(length):
        pair = tuple(sorted(rng.choice(modes, 2, replace=False).tolist()))
        elements += [BeamSplitter(pair, angle(), angle()) for _ in range(rng.integers(3))]
        elements += [PhaseShifter(pair[rng.integers(2)], angle())] * int(rng.integers(3))
    return Circuit.from_elements(modes, elements)


def check_pass(transform, circuit):
    result = transform(circuit)
    assert abs(unitary_of(result.modes, result) - unitary_of(circuit.modes, circuit)).max() < 1e-12
    assert result.beam_splitters <= circuit.beam_splitters
    assert len(transform(result)) == len(result)
    return result


@pytest.mark.parametrize("seed", range(20))
def test_passes_preserve_the_unitary(seed):
    circuit = random_circuit(seed)
    kept = check_pass(passes.drop_identities, circuit)
    assert all(not np.allclose(unitary_of(5, [element]), np.eye(5)) for element in kept)
    pushed = check_pass(passes.push_phases_to_outputs, circuit)
    assert pushed.is_splitter[: pushed.beam_splitters].all()
    assert len(pushed) <= pushed.beam_splitters + 5
    fused = check_pass(passes.fuse_neighbours, circuit)
    assert all(len(modes) == 1 for _, _, modes in fused.dag.edges(data="modes"))


@pytest.mark.parametrize("depth", [2, 1100, 5000])
def test_fusing_cancels_from_the_inside_out(depth):
    angles = np.random.default_rng(0).uniform(0.1, 1.4, (depth, 2)).tolist()
    elements = [BeamSplitter((k % 2, k % 2 + 1), theta, 4 * phi) for k, (theta, phi) in enumerate(angles)]
    backwards = [BeamSplitter(element.modes, -element.theta, element.phi) for element in reversed(elements)]
    assert check_pass(passes.fuse_neighbours, Circuit.from_elements(3, elements + backwards)).beam_splitters == 0


@pytest.mark.parametrize("seed", range(10))
def test_rewiring_only_moves_the_modes(seed):
    circuit, places = random_circuit(seed), np.random.default_rng(seed).permutation(7)[:5]
    unitary = unitary_of(5, circuit)
    assert np.allclose(unitary_of(7, on_modes(circuit, places, 7))[np.ix_(places, places)], unitary)
    routed, ends = between_neighbours(circuit)
    assert (np.diff(routed.pairs[routed.is_splitter]) == 1).all()
    assert np.allclose(unitary_of(5, routed)[ends], unitary)
    assert np.allclose(unitary_of(5, inverse(circuit)), unitary.conj().T)


@pytest.mark.parametrize("seed", range(20))
def test_dropping_the_unseen_preserves_the_statistics(seed):
    circuit, light = random_circuit(seed, modes=8, length=10), np.pad(gaussian(seed, 3), (0, 5))
    smaller = passes.drop_unseen(circuit, detectors=[1, 6], inputs=[0, 1, 2])
    assert np.allclose(*(abs(unitary_of(8, one) @ light)[[1, 6]] for one in (circuit, smaller)))
    assert len(smaller) < len(circuit)


@pytest.mark.parametrize("columns", [1, 3, 40])
def test_apply_is_the_unitary(columns):
    circuit, light = random_circuit(1), gaussian(0, 5, columns)
    assert np.allclose(circuit.apply(light), unitary_of(5, circuit) @ light, atol=1e-12)


def test_dag_layers_and_depth():
    elements = [PhaseShifter(0, 1.0), BeamSplitter((0, 1), 0.1, 0), BeamSplitter((2, 3), 0.2, 0)]
    elements += [BeamSplitter((2, 3), 0.3, 0), BeamSplitter((1, 2), 0.4, 0)]
    circuit = Circuit.from_elements(5, elements)
    assert isinstance(circuit.dag, nx.DiGraph)
    assert sorted(circuit.dag.edges(data="modes")) == [(0, 1, (0,)), (1, 4, (1,)), (2, 3, (2, 3)), (3, 4, (2,))]
    assert circuit.layers() == [[elements[0], elements[2]], [elements[1], elements[3]], [elements[4]]]
    assert circuit.depth == 3
    assert Circuit.from_dag(circuit.dag) == circuit
    assert Circuit.from_dag(random_circuit(2).dag) == random_circuit(2)


def test_a_graph_must_order_each_mode():
    dag = Circuit.from_elements(2, [PhaseShifter(0, 1.0), BeamSplitter((0, 1), 0.1, 0)]).dag
    dag.remove_edge(0, 1)
    with pytest.raises(ValueError, match="share mode 0"):
        Circuit.from_dag(dag)
    dag.add_edges_from([(0, 1), (1, 0)])
    with pytest.raises(ValueError, match="cycle"):
        Circuit.from_dag(dag)


@pytest.mark.parametrize(
    "element",
    [
        BeamSplitter((1, 0), 1, 0),
        BeamSplitter((1, 1), 0, 1),
        BeamSplitter((0, 2), 1, 0),
        PhaseShifter(0, np.nan),
        PhaseShifter(0.5, 1),
        SimpleNamespace(modes=(0, 1), theta=0.3, phi=0.1),
        (0, 1.0),
    ],
)
def test_invalid_elements_are_refused(element):
    with pytest.raises(ValueError, match=r"element 0|whole numbers"):
        Circuit.from_elements(2, [element])


def test_circuits_are_immutable():
    circuit = random_circuit(0)
    with pytest.raises(ValueError, match="read-only"):
        circuit.phi[0] = 1
    with pytest.raises(AttributeError):
        circuit.modes = 3
