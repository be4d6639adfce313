"""Tests of whether two models really differ: in time (Diebold-Mariano) and across rivers (Wilcoxon)."""

import math
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

_FEWEST_ORIGINS = 8


def diebold_mariano(gain: np.ndarray, horizon: int = 1) -> tuple[float, float] | None:
    """Test whether a model's mean loss differs from a reference's, given that neighbouring losses are alike.

    The variance is Newey and West's, over the cube root of the length or the overlap of the forecasts, whichever is
    more. Short series get the correction of Harvey, Leybourne and Newbold, and Student's t.

    Args:
        gain: The reference's loss less the model's, for each origin in time order.
        horizon: The longest lead, which is how many origins share an observation.

    Returns:
        The statistic, positive where the model is better, and its two-sided p-value. None if there are too few origins
        or the gain never varies.
    """
    count = len(gain)
    if count < max(_FEWEST_ORIGINS, 2 * horizon) or not np.ptp(gain) > 0:
        return None
    lags, anomaly = max(horizon - 1, math.ceil(count ** (1 / 3))), gain - gain.mean()
    covariances = np.array([anomaly[lag:] @ anomaly[: count - lag] for lag in range(lags + 1)]) / count
    variance = 2 * covariances @ (1 - np.arange(lags + 1) / (lags + 1)) - covariances[0]
    correction = (count + 1 - 2 * horizon + horizon * (horizon - 1) / count) / count
    statistic = gain.mean() * math.sqrt(correction * count / variance)
    return float(statistic), float(2 * stats.t.sf(abs(statistic), count - 1))


def difference_tests(table: pd.DataFrame, reference: pd.DataFrame) -> dict[str, Any]:
    """Both tests of a model against a reference, from their forecasts of the same rows in the same order.

    Squared errors are divided by their river's variance, so that both tests are about NSE and no large river decides
    them. Rivers and leads share their storms, so the test in time takes their mean at each origin as one value.
    A test that is undefined, such as Wilcoxon's on one river, gives None.
    """
    observed, rivers = table["observed"], table["series"]
    by_river = observed.groupby(rivers)
    variance = by_river.transform("var", ddof=0).where(by_river.transform("max") > by_river.transform("min"))
    gain = (((reference["predicted"] - observed) ** 2 - (table["predicted"] - observed) ** 2) / variance).dropna()
    in_time = diebold_mariano(gain.groupby(table["origin"]).mean().to_numpy(), int(table["lead"].max()))
    nse_gains = gain.groupby(rivers).mean().to_numpy()
    across_rivers = stats.wilcoxon(nse_gains) if np.count_nonzero(nse_gains) > 1 else None
    return {
        "dm_statistic": in_time[0] if in_time else None,
        "dm_p": in_time[1] if in_time else None,
        "rivers_better": int((nse_gains > 0).sum()),
        "rivers_worse": int((nse_gains < 0).sum()),
        "wilcoxon_statistic": float(across_rivers.statistic) if across_rivers else None,
        "wilcoxon_p": float(across_rivers.pvalue) if across_rivers else None,
    }


def with_holm_correction(tests: dict[str, dict[str, Any]]) -> dict[str, dict[str, Any]]:
    """Each model's `difference_tests`, with `dm_p_holm` and `wilcoxon_p_holm` corrected for the number of models."""
    from statsmodels.stats.multitest import multipletests

    corrected = {name: dict(found) for name, found in tests.items()}
    for key in ("dm_p", "wilcoxon_p"):
        defined = {name: found[key] for name, found in tests.items() if found[key] is not None}
        adjusted = multipletests(list(defined.values()), method="holm")[1].tolist() if defined else []
        by_name = dict(zip(defined, adjusted, strict=True))
        for name, found in corrected.items():
            found[f"{key}_holm"] = by_name.get(name)
    return corrected
