"""A small instance of every class in qiskit.circuit.library, and of OpenQASM's standard gates."""

import inspect
import re
import warnings
from functools import cache
from pathlib import Path

import numpy as np
from qiskit import QuantumCircuit, qasm2, qasm3
from qiskit.circuit import Operation, library
from qiskit.quantum_info import Pauli, SparsePauliOp, random_statevector, random_unitary

from pec_denoiser.io.qasm import read_qasm

#: Statevector cannot run these: two measure, and the third has no definition.
NO_STATE = {"Measure", "PauliProductMeasurement", "WeightedSumGate"}
#: These reset their qubits, and leave a pure state only at the start of a circuit.
RESETTING = {"Initialize", "Reset"}
CLASSES = {
    name: found
    for name, found in vars(library).items()
    if inspect.isclass(found)
    and issubclass(found, Operation | QuantumCircuit)
    and not inspect.isabstract(found)
    and name not in NO_STATE
}
_ANGLES = (0.7, -1.3, 2.1, 0.4)


def _small(angle):
    circuit = QuantumCircuit(2)
    circuit.ry(angle, 0)
    circuit.cx(0, 1)
    return circuit


def _arguments():
    single = [random_unitary(2, seed=seed).data for seed in range(4)]
    state, phases = random_statevector(8, seed=1).data, list(np.exp(1j * np.arange(8) ** 2))
    graph, couplings = [[0, 1, 1], [1, 0, 0], [1, 0, 0]], [[1, 2, 3], [2, 5, 1], [3, 1, 2]]
    commuting = SparsePauliOp(["XXI", "YYI", "ZZY"], [0.5, -0.3, 0.8])
    table = {
        "AND AndGate OR OrGate": (2, [1, -1]),
        "Barrier QFT QFTGate MCXGate MCXGrayCode MCXRecursive MCXVChain": (3,),
        "BitFlipOracleGate PhaseOracle PhaseOracleGate": ("a & ~b",),
        "BitwiseXorGate XOR": (3, 5),
        "C3XGate C4XGate": (),
        "CDKMRippleCarryAdder DraperQFTAdder VBERippleCarryAdder FullAdderGate HalfAdderGate": (1,),
        "HRSCumulativeMultiplier RGQFTMultiplier MultiplierGate": (1,),
        "InnerProduct InnerProductGate": (2,),
        "ModularAdderGate ZFeatureMap ZZFeatureMap PauliFeatureMap": (2,),
        "EfficientSU2 ExcitationPreserving RealAmplitudes": (2,),
        "Diagonal DiagonalGate": (phases,),
        "EvolvedOperatorAnsatz": ([commuting],),
        "ExactReciprocal ExactReciprocalGate": (2, 0.25),
        "FourierChecking": ([1, -1, -1, -1], [1, 1, -1, -1]),
        "GMS": (3, (np.triu(couplings, 1) / 5).tolist()),
        "GR": (3, 0.7, 0.2),
        "GRX GRY GRZ MSGate": (3, 0.7),
        "GraphState GraphStateGate HiddenLinearFunction": (graph,),
        "GroverOperator": (_small(0.3),),
        "HamiltonianGate": (np.array(SparsePauliOp(["XY", "ZI"])), 0.6),
        "IQP": (couplings,),
        "Initialize StatePreparation": (state,),
        "IntegerComparator IntegerComparatorGate": (2, 1),
        "Isometry": (random_unitary(4, seed=2).data[:, :2], 0, 0),
        "LinearAmplitudeFunction LinearAmplitudeFunctionGate": (2, 1, 0, (0, 3), (0, 3)),
        "LinearFunction": ([[1, 1, 0], [0, 1, 0], [1, 0, 1]],),
        "LinearPauliRotations LinearPauliRotationsGate": (2, 0.4, 0.1),
        "MCGupDiag": (single[0], 2, 0, 0),
        "MCMT MCMTGate": (library.HGate(), 1, 2),
        "MCMTVChain": (library.HGate(), 2, 1),
        "MCPhaseGate MCU1Gate": (0.7, 2),
        "NLocal": (3, library.RYGate(0.3), library.CYGate(), "linear", 1),
        "PauliEvolutionGate": (commuting, 0.7),
        "PauliGate": ("XYZ",),
        "PauliProductRotationGate": (Pauli("XYZ"), 0.7),
        "PauliTwoDesign QuantumVolume": (3, 2, 1),
        "Permutation": (3, [2, 0, 1]),
        "PermutationGate": ([2, 0, 1],),
        "PhaseEstimation": (1, _small(0.3)),
        "PiecewiseChebyshev": (np.sin, 1, [0, 2], 1),
        "PiecewiseChebyshevGate": (np.sin, 1, 1, [0, 2]),
        "PiecewiseLinearPauliRotations PiecewiseLinearPauliRotationsGate": (
            (1, [0, 1], [0.3, 0.5], [0.1, 0.2])
        ),
        "PiecewisePolynomialPauliRotations PiecewisePolynomialPauliRotationsGate": (
            (1, [0, 1, 2], [[0.3, 0.5], [0.1, 0.2]])
        ),
        "PolynomialPauliRotations PolynomialPauliRotationsGate": (2, [0.1, 0.2, 0.3]),
        "QAOAAnsatz": (SparsePauliOp(["ZZI", "IZZ"]),),
        "QuadraticForm QuadraticFormGate": (2, None, [1, 2], 1),
        "RVGate": _ANGLES[:3],
        "TwoLocal": (3, "ry", "cz", "linear", 1),
        "UCGate": (single,),
        "UCPauliRotGate": (list(_ANGLES), "Y"),
        "UCRXGate UCRYGate UCRZGate": (list(_ANGLES),),
        "UniformSuperpositionGate": (5, 3),
        "UnitaryGate": (random_unitary(8, seed=3),),
        "UnitaryOverlap": (_small(0.3), _small(0.9)),
        "WeightedAdder": (1, [2]),
    }
    found = {name: arguments for names, arguments in table.items() for name in names.split()}
    for gate in library.get_standard_gate_name_mapping().values():
        found.setdefault(gate.base_class.__name__, _ANGLES[: len(gate.params)])
    return found


@cache
def library_case(name):
    """A circuit of one instance of the class. A class that has no arguments above fails."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Many of the classes are deprecated.
        made = CLASSES[name](*_ARGUMENTS[name])
        circuit = QuantumCircuit(max(made.num_qubits, 1))
        circuit.compose(made, range(made.num_qubits), inplace=True)
    return circuit.assign_parameters(np.linspace(0.3, 2.9, circuit.num_parameters))


def _declared(file):
    text = (Path(qasm2.LEGACY_INCLUDE_PATH[0]) / file).read_text()
    pattern = r"^gate\s+(\w+)\s*(?:\(([^)]*)\))?([^{]*)\{"
    return {f"{file}:{name}": rest for name, *rest in re.findall(pattern, text, re.MULTILINE)}


_ARGUMENTS = _arguments()
QASM_GATES = _declared("qelib1.inc") | _declared("stdgates.inc")


@cache
def qasm_case(key):
    """One gate as we read it, and as Qiskit builds it from the file's own definitions."""
    (file, name), (angles, wires) = key.split(":"), QASM_GATES[key]
    values = (1,) if name == "u0" else _ANGLES[: len(angles.split(","))]
    width = len(wires.split(","))
    call = f"{name}({', '.join(map(str, values))})" if angles else name
    body = f"qreg q[{width}];\n{call} {', '.join(f'q[{k}]' for k in range(width))};\n"
    if file == "stdgates.inc":
        text = f'OPENQASM 3.0;\ninclude "{file}";\n{body}'
        return read_qasm(text), qasm3.loads(text)
    definitions = (Path(qasm2.LEGACY_INCLUDE_PATH[0]) / file).read_text()
    ours = read_qasm(f'OPENQASM 2.0;\ninclude "{file}";\n{body}')
    return ours, qasm2.loads(f"OPENQASM 2.0;\n{definitions}\n{body}")
