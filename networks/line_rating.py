"""The current that an overhead line can carry in a given weather, by IEEE 738 or CIGRE TB 601 through linerate."""

from dataclasses import dataclass
from typing import Any, Literal, get_args

import linerate
import numpy as np
from linerate.models.cigre601 import Cigre601WithSolarRadiation
from linerate.types import WeatherWithSolarRadiation
from numpy.typing import ArrayLike

from decomposition.errors import InputError
from decomposition.problem import Floats

Standard = Literal["ieee738", "cigre601"]
_METRES_PER_DEGREE = 111_195.0
_SPAN_M = 10.0  # any length would do; a short one keeps its bearing


@dataclass(frozen=True, kw_only=True)
class Conductor:
    """By default one Drake ACSR, as in the standards' examples. ``bundle`` is the number of conductors per phase."""

    diameter_mm: float = 28.1
    outer_strand_diameter_mm: float = 4.4
    r_25c_ohm_per_km: float = 0.07283
    r_75c_ohm_per_km: float = 0.08688
    emissivity: float = 0.8
    absorptivity: float = 0.8
    max_temp_c: float = 75.0
    bundle: int = 1


@dataclass(frozen=True, kw_only=True)
class Span:
    """``azimuth_deg`` is its direction, clockwise from north. Longitudes are positive to the east."""

    conductor: Conductor
    latitude_deg: float
    longitude_deg: float
    azimuth_deg: float
    altitude_m: float = 0.0
    inclination_deg: float = 0.0


@dataclass(frozen=True, eq=False, kw_only=True)
class Weather:
    """Numbers or arrays that broadcast. A missing (NaN) wind is calm, and a missing direction is along the line.

    Without both ``direct_w_m2`` (normal) and ``diffuse_w_m2``, the sky is the standard's clear one.
    ``clearness`` and ``albedo`` are CIGRE's.
    """

    time_utc: ArrayLike
    air_c: ArrayLike
    wind_m_s: ArrayLike
    wind_dir_deg: ArrayLike = np.nan
    direct_w_m2: ArrayLike = np.nan
    diffuse_w_m2: ArrayLike = np.nan
    albedo: float = 0.2
    clearness: float = 1.0


@dataclass(frozen=True, eq=False)
class HeatBalance:
    """Of one conductor at its highest temperature."""

    convective_w_m: Floats
    radiative_w_m: Floats
    solar_w_m: Floats
    resistance_ohm_m: float


def ampacity_a(span: Span, weather: Weather, standard: Standard = "ieee738") -> Floats:
    """Per phase, in steady state. It is 0 where the air and the sun alone bring the conductor to its limit."""
    heat = heat_balance(span, weather, standard)
    spare_w_m = np.maximum(heat.convective_w_m + heat.radiative_w_m - heat.solar_w_m, 0.0)
    return span.conductor.bundle * np.sqrt(spare_w_m / heat.resistance_ohm_m)


def heat_balance(span: Span, weather: Weather, standard: Standard = "ieee738") -> HeatBalance:
    if standard not in get_args(Standard):
        raise InputError(f'standard: "{standard}" is none of {", ".join(get_args(Standard))}.')
    own, hottest_c = _linerate_span(span), span.conductor.max_temp_c
    given = (weather.air_c, weather.wind_m_s, weather.wind_dir_deg, weather.direct_w_m2, weather.diffuse_w_m2)
    arrays = np.broadcast_arrays(
        np.asarray(weather.time_utc, dtype="datetime64[s]"), *(np.asarray(values, dtype=float) for values in given)
    )
    # Some of linerate's functions take one dimension only.
    time, air_c, wind, direction, direct, diffuse = (values.ravel() for values in arrays)
    if not np.isfinite(air_c).all() or (wind < 0).any():
        raise InputError("weather: an air temperature is missing, or a wind speed is negative.")
    shared: dict[str, Any] = {
        # Air above the limit cools no more than air just below it, for which the formulas hold.
        "air_temperature": np.minimum(air_c, hottest_c - 1e-9),
        "wind_speed": np.nan_to_num(wind),
        "wind_direction": np.radians(np.where(np.isnan(direction), span.azimuth_deg, direction)),
        "ground_albedo": weather.albedo,
    }
    kind = linerate.IEEE738 if standard == "ieee738" else linerate.Cigre601
    with np.errstate(divide="ignore", invalid="ignore"):
        model = kind(own, linerate.Weather(**shared, clearness_ratio=weather.clearness), time)
        solar_w_m = model.compute_solar_heating()
        if (measured := np.isfinite(direct + diffuse)).any():
            # IEEE 738 has no rule for a measured sky, so CIGRE's serves both.
            sky = WeatherWithSolarRadiation(
                **shared, direct_radiation_intensity=direct, diffuse_radiation_intensity=diffuse
            )
            solar_w_m = np.where(
                measured, Cigre601WithSolarRadiation(own, sky, time).compute_solar_heating(), solar_w_m
            )
        cooling = [model.compute_convective_cooling(hottest_c), model.compute_radiative_cooling(hottest_c)]
    parts = [*(np.where(air_c < hottest_c, part, 0.0) for part in cooling), np.maximum(solar_w_m, 0.0)]
    convective, radiative, solar = (part.reshape(arrays[0].shape) for part in parts)
    return HeatBalance(convective, radiative, solar, float(model.compute_resistance(hottest_c, 0.0)))


def _linerate_span(span: Span) -> Any:
    """linerate works a span's direction and slope out from two towers."""
    wire, azimuth = span.conductor, np.radians(span.azimuth_deg)
    conductor = linerate.Conductor(
        core_diameter=np.nan,
        conductor_diameter=wire.diameter_mm / 1e3,
        outer_layer_strand_diameter=wire.outer_strand_diameter_mm / 1e3,
        emissivity=wire.emissivity,
        solar_absorptivity=wire.absorptivity,
        temperature1=25.0,
        temperature2=75.0,
        resistance_at_temperature1=wire.r_25c_ohm_per_km / 1e3,
        resistance_at_temperature2=wire.r_75c_ohm_per_km / 1e3,
        aluminium_cross_section_area=np.nan,
        constant_magnetic_effect=1.0,
        current_density_proportional_magnetic_effect=0.0,
        max_magnetic_core_relative_resistance_increase=1.0,
    )
    half = _SPAN_M / 2 / _METRES_PER_DEGREE
    east, north = half * np.sin(azimuth) / np.cos(np.radians(span.latitude_deg)), half * np.cos(azimuth)
    up = _SPAN_M / 2 * np.tan(np.radians(span.inclination_deg))
    start, end = (
        linerate.Tower(span.longitude_deg + way * east, span.latitude_deg + way * north, span.altitude_m + way * up)
        for way in (-1, 1)
    )
    return linerate.Span(conductor, start, end, num_conductors=1)
