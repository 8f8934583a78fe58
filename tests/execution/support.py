from pec_denoiser.api import fits
from pec_denoiser.denoiser.ansatz import Ansatz
from pec_denoiser.fitting import sampled


def only_measuring(patch):
    """Make fits use the channel with a conditional, where a plain reset would win."""
    patch.setattr(sampled, "ansaetze", lambda *_, **__: [Ansatz()])
    patch.setattr(fits, "remembered", lambda _, compute: compute())
