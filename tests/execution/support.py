from pec_denoiser.denoisers.sampled import fit
from pec_denoiser.denoisers.sampled import search as sampled
from pec_denoiser.denoisers.walls.brickwall import Ansatz


def only_measuring(patch):
    """Make fits use the channel with a conditional, where a plain reset would win."""
    patch.setattr(sampled, "ansaetze", lambda *_, **__: [Ansatz()])
    patch.setattr(fit, "remembered", lambda _, compute: compute())
