"""Station layouts, and how the Earth turns them under the field."""

import erfa
import numpy as np

from ..errors import SettingsError
from ..observation import LINEAR, SIDEREAL_DAY_S, Observation
from .recipe import Recipe

SITES_DEG = {"lofar": (6.870, 52.915), "wsrt": (6.604, 52.915)}  # longitude, latitude
WGS84 = 1
DAY_S = 86400.0
FIRST_DAY_MJD = 57023.0  # 1 January 2015
TT_MINUS_UTC_S = 67.184


def frame(longitude_rad: float, latitude_rad: float) -> np.ndarray:
    """Rows: the unit vectors east, north and outward, at a point of the sky or of the Earth."""
    outward = erfa.s2c(longitude_rad, latitude_rad)
    east = np.array([-np.sin(longitude_rad), np.cos(longitude_rad), 0])
    return np.array([east, np.cross(outward, east), outward])


def make_observation(recipe: Recipe, rng: np.random.Generator) -> Observation:
    count = recipe.stations
    names, east_north_m = _lofar(count, rng) if recipe.array == "lofar" else _wsrt(count)
    site = np.radians(SITES_DEG[recipe.array])
    offsets = np.arange(recipe.channels) - (recipe.channels - 1) / 2
    return Observation(
        station_names=tuple(names),
        station_xyz_m=erfa.gd2gc(WGS84, *site, 50.0) + east_north_m @ frame(*site)[:2],
        used_stations=np.arange(count),
        freq_hz=recipe.freq_hz + offsets * recipe.width_hz,
        width_hz=np.full(recipe.channels, float(recipe.width_hz)),
        correlations=LINEAR,
        slot_s=float(recipe.slot_s),
        n_slots=recipe.slots,
        rows_per_slot=count * (count - 1) // 2,
    )


def _lofar(count: int, rng: np.random.Generator) -> tuple[list[str], np.ndarray]:
    """Three quarters in a core of 1.5 km radius and the rest out to 30 km, on a rough spiral."""
    remote = count // 4
    core = count - remote
    radius = np.r_[np.geomspace(80, 1500, core), np.geomspace(3e3, 30e3, remote)]
    golden_angle = np.pi * (3 - np.sqrt(5))
    angle = golden_angle * np.arange(count) + rng.uniform(-0.3, 0.3, count)
    names = [f"{'CS' if i < core else 'RS'}{i + 1:03}HBA" for i in range(count)]
    return names, radius[:, None] * np.c_[np.cos(angle), np.sin(angle)]


def _wsrt(count: int) -> tuple[list[str], np.ndarray]:
    """An east-west line: dishes 144 m apart, then a pair close by and a pair 1.3 km further."""
    movable = np.array([36.0, 108, 1332, 1404])[: max(0, count - 2)]
    fixed = 144.0 * np.arange(count - len(movable))
    east = np.r_[fixed, fixed[-1] + movable]
    return [f"RT{i}" for i in range(count)], np.c_[east, np.zeros(count)]


def slot_times(recipe: Recipe) -> np.ndarray:
    """(slot,) UTC seconds since MJD 0, centred on a transit of the phase centre."""
    site = np.radians(SITES_DEG[recipe.array])
    centre = erfa.s2c(*np.radians([recipe.ra_deg, recipe.dec_deg]))
    longitude, _ = erfa.c2s(_sky_to_earth(np.array(FIRST_DAY_MJD * DAY_S)) @ centre)
    wait_s = (longitude - site[0]) / (2 * np.pi) % 1 * SIDEREAL_DAY_S
    offsets = np.arange(recipe.slots) - (recipe.slots - 1) / 2
    time_s = FIRST_DAY_MJD * DAY_S + np.rint(wait_s) + offsets * recipe.slot_s
    if (_sky_to_earth(time_s) @ centre @ frame(*site)[2]).min() <= 0:
        raise SettingsError(
            f"A field at dec_deg = {recipe.dec_deg} is not above the horizon for all of "
            f"{recipe.slots * recipe.slot_s:g} s. Raise dec_deg, or lower slots or slot_s."
        )
    return time_s


def station_uvw(
    station_xyz_m: np.ndarray, centre_rad: tuple[float, float], time_s: np.ndarray
) -> np.ndarray:
    """(slot, station, 3) J2000 UVW in metres. A row's UVW is ANTENNA2's minus ANTENNA1's."""
    return (station_xyz_m - station_xyz_m[0]) @ _sky_to_earth(time_s) @ frame(*centre_rad).T


def _sky_to_earth(time_s: np.ndarray) -> np.ndarray:
    """(..., 3, 3): precession, nutation and rotation, with UT1 = UTC and no polar motion."""
    day = time_s / DAY_S
    return erfa.c2t00b(erfa.DJM0, day + TT_MINUS_UTC_S / DAY_S, erfa.DJM0, day, 0.0, 0.0)
