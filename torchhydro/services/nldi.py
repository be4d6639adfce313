"""The outline of a USGS gauge's basin, from the Network Linked Data Index, as a few points for its weather."""

from typing import Any

import numpy as np

from torchhydro.services.session import ServiceError, Session, address

MOST_POINTS = 4
"""Each point costs as much of Open-Meteo's quota as a whole basin would."""
_SQUARE_KM_A_POINT = 400
_KM_A_DEGREE = 111.2
_GRID = 48


def basin_points(session: Session, number: str) -> list[tuple[float, float]]:
    """Empty if the index has no outline for the gauge."""
    url = address(f"api.water.usgs.gov/nldi/linked-data/nwissite/USGS-{number}/basin")
    try:
        reply = session.get_json("USGS's index of basins", url, {"simplified": "true", "splitCatchment": "false"})
    except ServiceError as error:
        if error.status in (200, 400, 404):  # it may answer 200 with nothing
            return []
        raise
    return points_within(reply)


def points_within(outline: Any) -> list[tuple[float, float]]:
    """The latitudes and longitudes of the centres of a few parts of equal area, for GeoJSON features of a basin."""
    from matplotlib.path import Path

    rings = []
    for geometry in (feature["geometry"] for feature in outline.get("features") or [] if feature.get("geometry")):
        polygons = [geometry["coordinates"]] if geometry["type"] == "Polygon" else geometry["coordinates"]
        rings += [np.array(polygon[0], float)[:, :2] for polygon in polygons]
    if not rings:
        return []
    low, high = np.vstack(rings).min(0), np.vstack(rings).max(0)
    shares = (np.arange(_GRID) + 0.5) / _GRID
    cells = low + (high - low) * np.stack(np.meshgrid(shares, shares), -1).reshape(-1, 2)
    inside = cells[np.any([Path(ring).contains_points(cells) for ring in rings], 0)]
    if not len(inside):
        return []
    km = _KM_A_DEGREE * np.array([np.cos(np.radians(inside[:, 1].mean())), 1])
    area = np.prod((high - low) * km) * len(inside) / len(cells)
    parts = [inside]
    while len(parts) < min(MOST_POINTS, area / _SQUARE_KM_A_POINT, len(inside) // 2):
        parts = [half for part in parts for half in _halves(part, km)]
    return [(round(float(part[:, 1].mean()), 3), round(float(part[:, 0].mean()), 3)) for part in parts]


def _halves(cells: np.ndarray, km: np.ndarray) -> list[np.ndarray]:
    """Cut across the longer side."""
    along = (cells.std(0) * km).argmax()
    return np.array_split(cells[np.argsort(cells[:, along], kind="stable")], 2)
