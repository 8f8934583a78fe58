"""Where the pickles of earlier releases look for a wall's classes."""

from pec_denoiser.denoisers.walls.brickwall import Ansatz, Brickwall
from pec_denoiser.denoisers.walls.brickwall import CompiledWall as Stage

__all__ = ["Ansatz", "Brickwall", "Stage"]
