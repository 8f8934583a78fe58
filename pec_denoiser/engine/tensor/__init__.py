"""Noisy states of many qubits as matrix product states in the Pauli basis, and shots from them."""
