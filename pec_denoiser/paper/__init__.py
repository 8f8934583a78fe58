"""The figures of arXiv:2302.05457, from our own numbers."""
