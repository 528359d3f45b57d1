"""`fit` and `predict(history=True)` as a scikit-learn estimator."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import polars as pl
from sklearn.base import BaseEstimator, RegressorMixin, TransformerMixin
from sklearn.metrics import r2_score
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from ..kernels.processes import Process
from ..workflows.data.fleet import Fleet, fleet_of
from ..workflows.errors import InputError
from ..workflows.notes import warn
from ..workflows.scoring.predict import predict
from ..workflows.scoring.table import horizon_name, quantile_name
from ..workflows.selection.fit import fit
from ..workflows.selection.history import predict_history
from ..workflows.tables import Layout, table_from_frame
from ..workflows.tables.arranging import arrange
from ..workflows.tables.assembly import check_readings
from ..workflows.tables.parsing import parse_tables

_READING = ("unit", "time", "value", "installed", "failed", "time_unit")
_FITTING = (
    "direction",
    "trend",
    "free",
    "fixed",
    "laws",
    "exposure",
    "start",
    "l1",
    "l2",
    "method",
    "season",
    "kind",
    "anomalies",
)
_FOLDS = 5


class RemainingLife(RegressorMixin, TransformerMixin, BaseEstimator):
    """Each reading's remaining life, from the readings of its unit up to it alone.

    `X` is a pandas or Polars frame with a row for each reading, in any order. Split it by unit, as
    `GroupKFold` does, since a forecast needs its unit's earlier rows. A row with no reading gives NaN.

    Args:
        threshold, kind, direction, trend, free, fixed, laws, exposure, start, l1, l2, method: As for `fit`.
        anomalies, season: As for `fit`.
        unit, time, value, covariates, installed, failed, time_unit: As for `Fleet.from_frame`.
        failure, quantiles, horizon, at: As for `predict`.

    Attributes:
        fit_: The `Fit`.
        model_: Its model.
    """

    def __init__(
        self,
        threshold: Any = None,
        kind: str | None = None,
        *,
        unit: str | None = None,
        time: str | None = None,
        value: str | None = None,
        covariates: Sequence[str] | None = None,
        installed: str | None = None,
        failed: str | None = None,
        time_unit: str | None = None,
        direction: Any = None,
        trend: Any = None,
        free: Sequence[str] = (),
        fixed: Mapping[str, Any] | None = None,
        laws: Mapping[str, str] | None = None,
        exposure: bool = False,
        start: float | None = None,
        l1: Any = 0.0,
        l2: Any = 0.0,
        method: str = "gradient",
        anomalies: bool = True,
        season: str = "auto",
        failure: Any = "first-passage",
        quantiles: Sequence[float] = (0.05, 0.5, 0.95),
        horizon: Any = None,
        at: Mapping[str, float] | None = None,
    ) -> None:
        self.threshold = threshold
        self.kind = kind
        self.unit = unit
        self.time = time
        self.value = value
        self.covariates = covariates
        self.installed = installed
        self.failed = failed
        self.time_unit = time_unit
        self.direction = direction
        self.trend = trend
        self.free = free
        self.fixed = fixed
        self.laws = laws
        self.exposure = exposure
        self.start = start
        self.l1 = l1
        self.l2 = l2
        self.method = method
        self.anomalies = anomalies
        self.season = season
        self.failure = failure
        self.quantiles = quantiles
        self.horizon = horizon
        self.at = at

    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit the model to the readings.

        Args:
            X: The readings.
            y: Unused, since the model learns from wear. `score` takes the true remaining lives.

        Returns:
            This estimator.
        """
        self._fit(X)
        return self

    def _fit(self, X: Any) -> tuple[Fleet, np.ndarray]:
        """Fit, and return what `_read` gave."""
        validate_data(self, X, skip_check_array=True)
        fleet, places = self._read(X)
        self.fit_ = fit(fleet, threshold=self.threshold, **self._fitting())
        self.model_ = self.fit_.model
        return fleet, places

    def fit_transform(self, X: Any, y: Any = None, **params: Any) -> np.ndarray:
        """`fit`, and features for the same rows from models that did not see their unit.

        The units are dealt into five folds, and each fold is scored by a fit to the others. A lone unit is
        scored by fits to its own past. So, as with `TargetEncoder`, this differs from `fit(X).transform(X)`.

        Args:
            X: The readings.
            y, params: Unused.

        Returns:
            As `transform`.
        """
        fleet, places = self._fit(X)
        if len(fleet) == 1:
            table = predict_history(
                fleet, self.threshold, fitting=self._fitting(), **self._question(self.quantiles)
            )
            return _by_row(table.select(self.get_feature_names_out()), places)
        if np.ndim(self.threshold):
            raise InputError("Folds hold different units, so give one threshold for all.")
        folds = np.arange(len(fleet)) % _FOLDS
        parts = []
        for fold in np.unique(folds):
            options: dict[str, Any] = self._fitting() | {"direction": self.model_.direction}
            model = fit(fleet.select(folds != fold), threshold=self.threshold, **options).model
            parts.append(self._history(model, fleet.select(folds == fold), self.quantiles))
        order = pl.col("unit").replace_strict(fleet.units, range(len(fleet)), return_dtype=pl.Int64)
        table = pl.concat(parts).sort(order, maintain_order=True)
        return _by_row(table.select(self.get_feature_names_out()), places)

    def predict(self, X: Any) -> np.ndarray:
        """The median remaining life at each row.

        Args:
            X: The readings.

        Returns:
            One life for each row, in the rows' order. It is infinite for a unit that may well never fail.
        """
        return self._forecasts(X, [0.5], ["rul_q50"])[:, 0]

    def transform(self, X: Any) -> np.ndarray:
        """Features without leakage: the level, the rate of wear, the quantiles and any `p_horizon`.

        Args:
            X: The readings.

        Returns:
            A row for each row, in the rows' order, with the columns of `get_feature_names_out`.
        """
        return self._forecasts(X, self.quantiles, list(self.get_feature_names_out()))

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """R² of the median lives, over the rows that have a reading and a finite true life.

        Args:
            X: The readings.
            y: Each row's true remaining life. An infinite median counts as twice the longest of them.
            sample_weight: Each row's.

        Returns:
            R², which is 1 at best.
        """
        lives = self.predict(X)
        truth = np.asarray(y, float)
        known = np.isfinite(truth) & ~np.isnan(lives)
        weights = None if sample_weight is None else np.asarray(sample_weight)[known]
        lives = np.where(np.isinf(lives), 2 * truth[known].max(), lives)
        return float(r2_score(truth[known], lives[known], sample_weight=weights))

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """The columns of `transform`.

        Args:
            input_features: Unused.

        Returns:
            Their names.
        """
        horizons = [] if self.horizon is None else [horizon_name(time) for time in np.ravel(self.horizon)]
        lives = [f"rul_{quantile_name(p)}" for p in self.quantiles]
        return np.array(
            ["level", "rate", *lives, *(["p_horizon"] if len(horizons) == 1 else horizons)], object
        )

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = False
        tags.input_tags.allow_nan = True
        tags.input_tags.two_d_array = False
        tags.input_tags.string = True
        return tags

    def _fitting(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _FITTING}

    def _question(self, quantiles: Sequence[float]) -> dict[str, Any]:
        return {"failure": self.failure, "horizon": self.horizon, "at": self.at, "quantiles": quantiles}

    def _read(self, X: Any) -> tuple[Fleet, np.ndarray]:
        """The fleet, and the row of its history that each row of X becomes, or −1 if it is no reading."""
        layout = Layout(
            **{name: getattr(self, name) for name in _READING}, covariates=self.covariates or (), wide=False
        )
        found = arrange(parse_tables([table_from_frame(X)], layout), self.anomalies)
        check_readings(found)
        fleet = fleet_of(found, None)
        warn(fleet.notes)
        # A history has each unit's earlier lives, and then its present one.
        readings = found.cells.filter("reading").sort(
            "unit", pl.col("owner") < len(fleet), maintain_order=True
        )
        places = np.full(found.rows.cells.height, -1)
        places[readings["row"].to_numpy()] = readings.select(pl.struct("owner", "time").rle_id()).to_series()
        return fleet, places

    def _history(self, model: Process, fleet: Fleet, quantiles: Sequence[float]) -> pl.DataFrame:
        question = self._question(quantiles)
        return predict(model, fleet, self.threshold, anomalies=self.anomalies, history=True, **question)

    def _forecasts(self, X: Any, quantiles: Sequence[float], names: Sequence[str]) -> np.ndarray:
        check_is_fitted(self)
        validate_data(self, X, reset=False, skip_check_array=True)
        fleet, places = self._read(X)
        return _by_row(self._history(self.model_, fleet, quantiles).select(names), places)


def _by_row(history: pl.DataFrame, places: np.ndarray) -> np.ndarray:
    return np.vstack([history.to_numpy(), np.full(history.width, np.nan)])[places]
