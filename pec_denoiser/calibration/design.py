"""The one calibration of an experiment: the circuits that it runs, or the stored one it reuses."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from itertools import chain
from typing import Annotated, NamedTuple

import numpy as np

from pec_denoiser._util.cache import remembered
from pec_denoiser._util.hashing import digest
from pec_denoiser._util.records import Floats, StoredAs
from pec_denoiser.calibration.learned import Calibration
from pec_denoiser.calibration.outcomes import TwirlCounts, calibration_from
from pec_denoiser.calibration.sequences import CliffordSequence, sequences_for
from pec_denoiser.calibration.split import best_split
from pec_denoiser.calibration.unmodelled import unmodelled
from pec_denoiser.circuits.device import Device
from pec_denoiser.circuits.twirls import Layer
from pec_denoiser.errors import InputError
from pec_denoiser.noise.prior import EXCESS, TURN, Prior

#: Gate errors change by about 11% in a typical day, and readout errors by 19%, over 59 calibrations
#: of ibm_fez (SuperconducTED/superconducted-noise-engine). A random walk is assumed.
_DAILY_CHANGE = 0.15
#: The change that is assumed between a stored calibration and any other run, however soon. It is
#: that walk's change in a quarter of a day, which a job may well wait in a queue.
_LEAST_CHANGE = 0.08
#: A change in the published errors enters the bias. Beyond this share of them, which is over
#: three times a typical day's, half of the correction may be wrong, and a calibration is refused.
_MOST_CHANGE = 0.5


@dataclass(frozen=True, eq=False)
class Reuse:
    """What has changed between a stored calibration and the run that reuses it.

    Attributes:
        seconds: its age when the run was planned, however late the run is read.
        published: the rates that the device published then, or None if they were not noted.
    """

    seconds: float
    published: Floats | None = None


@dataclass(frozen=True, eq=False)
class CalibrationDesign:
    """`calibration` is the one that is reused, or else one that still lacks its data."""

    calibration: Annotated[Calibration, StoredAs(Calibration.to_json, Calibration.from_json)]
    reuse: Reuse | None = None

    @classmethod
    def new(cls, device: Device, prior: Prior, layers: Sequence[Layer]) -> CalibrationDesign:
        """For circuits that run `layers`, in that order."""
        now, sequences = datetime.now(UTC).replace(microsecond=0), sequences_for(prior, layers)
        return cls(Calibration(device.name, device.qubits, now, 0, 0.0, 0.0, prior, sequences))

    @property
    def prior(self) -> Prior:
        return self.calibration.prior

    @property
    def sequences(self) -> list[CliffordSequence]:
        """The calibration circuits that run."""
        return [] if self.reuse else self.calibration.sequences

    @property
    def expected_rates(self) -> np.ndarray:
        """The rates as far as they are known before the run."""
        return self.calibration.rates if self.reuse else self.prior.means

    @property
    def published_change(self) -> float:
        """How far the published errors have moved since a reused calibration, as a share of them.

        It is Σ|now − then| / Σ then, over the layers or over the readout, whichever is larger.
        """
        if self.reuse is None or self.reuse.published is None:
            return 0.0
        then, model = self.prior.published, self.prior.model
        moved, kinds = (
            np.abs(self.reuse.published - then),
            (slice(model.preparation[0]), model.readout),
        )
        return max(float(moved[kind].sum() / max(then[kind].sum(), 1e-12)) for kind in kinds)

    def require_current(self) -> None:
        """Refuse to spend shots under a stored calibration that the device has left behind."""
        if self.published_change > _MOST_CHANGE:
            size = f"{self.published_change:.0%}" if self.published_change < 10 else "over tenfold"
            raise InputError(
                f"The calibration is out of date: the errors that {self.calibration.backend} "
                f"publishes for its qubits have changed by {size} since it was made. Pass "
                "calibrate=True to measure the noise again."
            )

    def learned(self, twirls: Sequence[TwirlCounts]) -> Calibration:
        """The calibration with its data."""
        given = self.calibration
        # The runs of a loop, and every reading of one run, share one calibration and its fit.
        key = digest(given.to_json()["checksum"], *chain(*(each.histogram for each in twirls)))
        return remembered(key, lambda: given if self.reuse else calibration_from(given, twirls))

    def forecast(
        self, slopes: np.ndarray, variance: float, shots: int
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each sequence's best share of `shots`, and the standard errors and biases then left.

        Args:
            variance: the columns' summed variance in one shot of their own measurement.
        """
        if self.reuse:
            return np.zeros(0), *LearnedNoise(self, self.calibration).errors(slopes)
        shares, (noise, unlearned) = best_split(self.calibration, slopes, variance, shots)
        beyond = np.sum(unmodelled(self.prior, self.prior.means, slopes) ** 2, axis=0)
        return shares, np.sqrt(noise), np.sqrt(unlearned + beyond)


class LearnedNoise(NamedTuple):
    """A design with the calibration that it has given."""

    design: CalibrationDesign
    learned: Calibration

    def errors(self, slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The standard error and the bias of each value whose ∂/∂rate is a column of `slopes`."""
        statistical, systematic = self.directions(slopes)
        return np.linalg.norm(statistical, axis=0), np.linalg.norm(systematic, axis=0)

    def directions(self, slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The same with a row for each independent cause, which keeps their correlations."""
        (design, learned), prior = self, self.design.prior
        rates, (noise, unlearned) = learned.rates, learned.posterior.directions(slopes)
        # A steady drift δ gives the noise the relative variance δ²/12. Averaged over it, decays of
        # about 1 are off by half of that.
        drift = math.sqrt(max(learned.drift**2 - learned.drift_error**2, 0))
        biases = [unlearned, unmodelled(prior, rates, slopes, learned.misfit, drift**2 / 24)]
        if design.reuse is None:
            return noise, np.vstack(biases)

        days, turns = design.reuse.seconds / timedelta(days=1).total_seconds(), prior.model.turns()
        change = math.hypot(_LEAST_CHANGE, drift, _DAILY_CHANGE * math.sqrt(days))
        # An angle can change however small its error is now, and not along with the rest.
        together, alone = rates.copy(), rates.copy()
        together[turns], alone[turns] = 0, np.hypot(rates[turns], TURN)
        biases += [change * together @ slopes, change * alone[:, None] * slopes]
        if design.reuse.published is not None:
            biases.append(EXCESS * (design.reuse.published - prior.published) @ slopes)
        # No shots of this run shrink the noise of the stored ones, so that is a bias here.
        return noise[:0], np.vstack([*biases, noise])
