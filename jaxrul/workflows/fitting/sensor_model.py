"""Learns how sound sensors move together, by the method of moments."""

import numpy as np
import polars as pl

from ...kernels.processes.measurement import Sensors
from ...kernels.processes.sensor_faults import FARTHEST, SensorModel
from ..arrays import Floats, Mask
from ..data.fleet import Fleet
from ..preprocessing.sensors import screened, standardised

_LAG = 0.1  # Changes over this share of a mean life give the rates of the random walks.
_LEAST_NOISE = 1e-6
_USUAL_UNITS = 0.9  # The largest error of this share of the failed units
_USUAL_SCORE = 3.5  # counts for at most this many standard deviations, which is too little for a fault.


def fit_sensor_model(sensors: Sensors, lives: Fleet, failed: Mask) -> SensorModel:
    """The wear is the first principal component of the sensors' changes, less their noise."""
    rows = standardised(sensors, lives)
    rows[np.abs(rows) >= FARTHEST] = np.nan
    owners = np.arange(len(lives)).repeat(lives.lengths)
    held = pl.DataFrame(rows, orient="row", nan_to_null=True).select(
        pl.all().forward_fill().over(pl.Series(owners))
    )
    held = held.to_numpy()
    later = np.flatnonzero(np.diff(owners) == 0) + 1
    noise = np.maximum(_mean_square(rows[later] - held[later - 1]) / 2, _LEAST_NOISE)

    ages = lives.times / sensors.life
    keys = owners + 1j * ages  # Complex numbers sort by unit and then by age.
    earlier = np.maximum(np.searchsorted(keys, keys - 1j * _LAG) - 1, lives.offsets[owners])[later]
    changes = np.nan_to_num(held[later] - held[earlier])
    rates = (changes.T @ changes / len(later) - 2 * np.diag(noise)) / np.mean(ages[later] - ages[earlier])
    sizes, components = np.linalg.eigh(rates)
    axis = components[:, -1]
    wear = np.nan_to_num(held) @ axis
    model = SensorModel(
        loadings=axis * np.std(wear),
        wear_rate=max(sizes[-1], 0.0) / np.var(wear),
        own_rates=np.maximum(np.diag(rates) - sizes[-1] * axis**2, 0.0),
        own_variances=np.maximum(_mean_square(rows - np.outer(wear, axis)) - noise * (1 - axis**2), 0.0),
        noise=noise,
        tolerances=np.full(len(noise), FARTHEST),
    )

    # What most failing units show is wear, however sudden. These tolerances leave next to nothing out.
    ended = lives.select(failed & (lives.lengths > 0))
    scores = FARTHEST * np.abs(screened(sensors.replace(sound=model), ended)[0].scores)
    usual = np.quantile(np.maximum.reduceat(scores, ended.offsets[:-1]), _USUAL_UNITS, axis=0)
    return model.replace(tolerances=np.maximum(usual / _USUAL_SCORE, 1.0))


def _mean_square(rows: Floats) -> Floats:
    """Of each column, without its gaps."""
    return np.nansum(rows**2, axis=0) / np.maximum(np.sum(~np.isnan(rows), axis=0), 1)
