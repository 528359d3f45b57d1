"""`fit` and `predict(history=True)` as a scikit-learn estimator."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import polars as pl
from sklearn.base import BaseEstimator, RegressorMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from ..workflows.data.fleet import Fleet
from ..workflows.errors import InputError
from ..workflows.scoring.table import horizon_name, predict, quantile_name
from ..workflows.selection.fit import fit
from ..workflows.tables import Layout, table_from_frame
from ..workflows.tables.roles import Roles
from ..workflows.tables.table import scan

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
)
_KEY = "jaxrul row key"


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
        options = {name: getattr(self, name) for name in _FITTING}
        fleet = Fleet.from_frame(X, **self._columns())
        self.fit_ = fit(fleet, self.kind, threshold=self.threshold, anomalies=self.anomalies, **options)
        self.model_ = self.fit_.model
        return self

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

    def _columns(self) -> dict[str, Any]:
        covariates = [self.covariates] if isinstance(self.covariates, str) else list(self.covariates or ())
        return {name: getattr(self, name) for name in _READING} | {"covariates": covariates}

    def _forecasts(self, X: Any, quantiles: Sequence[float], names: list[str]) -> np.ndarray:
        check_is_fitted(self)
        columns: dict[str, Any] = self._columns() | {"time_unit": self.model_.time_unit or self.time_unit}
        asked = {"failure": self.failure, "horizon": self.horizon, "at": self.at, "anomalies": self.anomalies}
        fleet = Fleet.from_frame(X, **columns)
        table = predict(self.model_, fleet, self.threshold, quantiles=quantiles, history=True, **asked)
        forecasts = np.vstack([table.select(names).to_numpy(), np.full(len(names), np.nan)])
        return forecasts[_places(X, columns)]


def _places(frame: Any, columns: dict[str, Any]) -> np.ndarray:
    """The row of the history that each row of the frame became, or −1 if it has no reading."""
    table = table_from_frame(frame)
    roles = Roles([table], Layout(**columns))
    if roles.values:
        raise InputError("X needs a row for each reading, with columns for the unit, the time and the value.")
    cells = pl.concat(scan([table], table.header))
    moment = [roles.columns[role] for role in ("unit", "time", "clock") if role in roles.columns]
    keys = cells.with_row_index(_KEY).select(pl.col(_KEY).first().over(moment)).to_series()

    # The reader carries a covariate through its sorting, so each row's key goes along as one.
    keyed = cells.rename(table.name).with_columns(keys.alias(_KEY))
    columns = columns | {"covariates": [*columns["covariates"], _KEY]}
    fleet = Fleet.from_frame(keyed, **columns)
    lives = [one.to_frame().select("unit", _KEY) for one in (fleet.earlier, fleet) if one is not None]
    owner = pl.col("unit").replace_strict(fleet.units, range(len(fleet)), return_dtype=pl.Int64)
    read = pl.concat(lives).sort(owner, maintain_order=True)[_KEY].to_numpy().astype(np.int64)
    if len(np.unique(read)) < len(read):
        raise InputError("A unit has one time in two of its lives. Give each life a label of its own.")
    places = np.full(len(keys), -1)
    places[read] = np.arange(len(read))
    return places[keys.to_numpy()]
