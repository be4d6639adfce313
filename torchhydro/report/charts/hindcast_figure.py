"""The picture that `Forecaster.plot` returns."""

import pandas as pd
from matplotlib.figure import Figure

from torchhydro.errors import TorchHydroError
from torchhydro.report.charts.drawing import draw
from torchhydro.report.charts.hydrograph import hydrograph_chart
from torchhydro.report.text.plain_text import WHOLE_SERIES_WARNING

_MOST_STEPS = 8000


def hindcast_figure(forecasts: pd.DataFrame, lead: int, protocol: str) -> Figure:
    """A hydrograph of the first river in the hindcast table `forecasts`, at one `lead`."""
    river = forecasts["series"].iloc[0]
    rows = forecasts[(forecasts["series"] == river) & (forecasts["lead"] == lead)]
    if rows.empty:
        raise TorchHydroError(f"There is no forecast at lead {lead}. Choose from 1 to {forecasts['lead'].max()}.")
    title = f"{river}, lead {lead}"
    chart = hydrograph_chart(rows, title, forecasts.attrs["target"], forecasts.attrs["unit"], _MOST_STEPS)
    return draw(chart, "" if protocol == "causal" else WHOLE_SERIES_WARNING)
