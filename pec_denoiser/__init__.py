"""Noise-free expectation values by compressed probabilistic error cancellation.

Start with `mitigate`. The public names are listed in `__init__.pyi`. They load on first use, so
that the command starts without importing Qiskit.
"""

import lazy_loader

__version__ = "0.3.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
