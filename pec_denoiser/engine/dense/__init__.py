"""Numba kernels on all 4^n Pauli coefficients of a few qubits.

Letters are ordered I, X, Y, Z, and qubit 0 is the least significant base-4 digit.
"""
