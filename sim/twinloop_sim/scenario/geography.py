"""From latitude and longitude to metres east (x) and north (y) of an origin."""

import math

from twinloop_sim.errors import InputError

# WGS 84.
_EQUATORIAL_RADIUS_M = 6_378_137.0
_ECCENTRICITY_SQUARED = 0.00669437999014

Degrees = tuple[float, float]  # latitude and longitude


def to_metres(place: Degrees, origin: Degrees) -> tuple[float, float]:
    """Scale both angles by the ellipsoid's radii of curvature, midway between the two points.

    A distance from the origin is then right to a part in 10,000 up to 100 km.

    >>> [round(each) for each in to_metres((45.01, 5.01), origin=(45.0, 5.0))]
    [788, 1111]
    """
    if not (abs(place[0]) <= 90 and abs(place[1]) <= 180):
        raise InputError(f"{place[0]}, {place[1]} is no latitude and longitude")
    middle = math.radians((place[0] + origin[0]) / 2)
    flattening = 1 - _ECCENTRICITY_SQUARED * math.sin(middle) ** 2
    across_m = _EQUATORIAL_RADIUS_M / flattening**0.5
    along_m = across_m * (1 - _ECCENTRICITY_SQUARED) / flattening
    east_degrees = (place[1] - origin[1] + 180) % 360 - 180
    return (
        across_m * math.cos(middle) * math.radians(east_degrees),
        along_m * math.radians(place[0] - origin[0]),
    )
