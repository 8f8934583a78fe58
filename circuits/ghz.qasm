// A GHZ state on 5 qubits. Its parity X0 X1 X2 X3 X4 is 1, and so is every Zi Zj.
OPENQASM 2.0;
include "qelib1.inc";
qreg q[5];
creg c[5];
h q[0];
cx q[0], q[1];
cx q[1], q[2];
cx q[2], q[3];
cx q[3], q[4];
measure q -> c;
