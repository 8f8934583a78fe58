"""The grids on which the figures of arXiv:2302.05457 are computed."""

from dataclasses import dataclass

#: The paper's probability of an error after a two-qubit gate, where a figure does not vary it.
P = 0.01


@dataclass(frozen=True, kw_only=True)
class Size:
    """How much is computed. Every circuit is a Heisenberg ring.

    Attributes:
        qubits: the width of the fits.
        wide: the width of correlators and magnetisations, to which the denoisers are transferred.
        small: the width of spectra and entropies.
        steps: the numbers of Trotter steps, one panel each. The paper's M_trot is either their
            number or, read literally, twice that.
        depths: the denoisers' depths over the grids of times and noise levels.
        focus: the number of steps for the OTOC, and for ε against depth.
        deep: the depths of the t = 1 blocks.
        noise_steps: the number of steps where the noise level is varied, and for spectra. The
            figure of noise levels also shows half as many.
        stack: how many t = 1 blocks are stacked; half as many of t = 2.
        starts: the starts of each fit; None for the default of `fit`.
    """

    qubits: int
    wide: int
    small: int
    steps: tuple[int, ...]
    times: tuple[float, ...]
    depths: tuple[int, ...]
    focus: int = 32
    deep: tuple[int, ...]
    noise_steps: int = 16
    noise_levels: tuple[float, ...]
    small_depth: int
    stack: int = 20
    starts: int | None


SIZES = {
    "quick": Size(
        qubits=8,
        wide=8,
        small=4,
        steps=(8, 16, 32, 64),
        times=(0.25, 0.5, 1.0, 2.0, 3.0, 4.0, 5.0),
        depths=(1, 2),
        deep=(1, 2, 4, 8),
        noise_levels=(0.001, 0.0046, 0.01, 0.036, 0.1),
        small_depth=4,
        starts=1,
    ),
    "paper": Size(
        qubits=8,
        wide=14,
        small=6,
        steps=(4, 8, 16, 32, 64),
        times=tuple(k / 2 for k in range(1, 11)),
        depths=(1, 2, 4, 6, 8),
        deep=(1, 2, 4, 6, 8),
        noise_levels=(0.001, 0.0017, 0.0028, 0.0046, 0.0077, 0.013, 0.022, 0.036, 0.06, 0.1),
        small_depth=4,
        starts=None,
    ),
}
