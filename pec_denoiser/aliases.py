"""The types of the arguments that many public functions share.

They are written as strings, so that importing them loads neither Qiskit nor Dask.
"""

from __future__ import annotations

import os
from typing import TYPE_CHECKING, Any, TypeAlias

if TYPE_CHECKING:
    from collections.abc import Mapping, Sequence

    from distributed import Client, deploy
    from qiskit.providers import BackendV2
    from qiskit.quantum_info import Pauli, PauliList, SparseObservable, SparsePauliOp
    from qiskit_aer.noise import NoiseModel

    from pec_denoiser.noise.backend import Backend
    from pec_denoiser.noise.depolarizing import Depolarizing

#: `depolarizing(p)`, an `AerSimulator` or a device; a noise model; or `with_learned_noise(...)`.
BackendLike: TypeAlias = "Depolarizing | BackendV2 | NoiseModel | Backend"
#: A string is a label such as "IZZ" or a sum such as "0.5 X0 X1 - Z2".
ObservableLike: TypeAlias = "str | Pauli | SparsePauliOp | SparseObservable | Mapping[str, float]"
Observables: TypeAlias = "ObservableLike | Sequence[ObservableLike] | PauliList"
#: A Dask client or cluster, or a scheduler's address such as "tcp://127.0.0.1:8786".
Cluster: TypeAlias = "Client | deploy.Cluster | str"
PathLike: TypeAlias = str | os.PathLike[str]


#: Plain numbers, strings, lists and dicts, as `json.loads` gives them.
JsonObject: TypeAlias = dict[str, Any]
