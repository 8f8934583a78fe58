// A trial state for the Hamiltonian in ising.txt: two layers of bond and field rotations on |++++>.
OPENQASM 3.0;
include "stdgates.inc";
qubit[4] q;

// A gate on three or more qubits is unfolded, so that each cx inside it is noisy.
gate bonds(turn) a, b, c, d {
  cx a, b; rz(turn) b; cx a, b;
  cx c, d; rz(turn) d; cx c, d;
  cx b, c; rz(turn) c; cx b, c;
}

h q;
bonds(0.423) q[0], q[1], q[2], q[3];
rx(1.298) q;
bonds(0.756) q[0], q[1], q[2], q[3];
rx(0.602) q;
