"""The step's keys, each declared once. The parser and the manual read the same fields."""

from __future__ import annotations

import difflib
import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

from . import ddecal
from .errors import SettingsError
from .formats import applycal
from .formats.targets import Target, parse_direction, parse_regions
from .formats.values import parse_bool, parse_float, parse_int, parse_list

MODES = (
    "fulljones",
    "diagonal",
    "diagonalphase",
    "diagonalamplitude",
    "scalar",
    "scalarphase",
    "scalaramplitude",
)
OLD_MODES = {
    "complexgain": "diagonal",
    "phaseonly": "diagonalphase",
    "amplitudeonly": "diagonalamplitude",
    "scalarcomplexgain": "scalar",
    "scalarcomplex": "scalar",
}
CRITERIA = ("aic", "crossvalidation", "lrt", "sinr")
PRIORS = ("none", "auto", "conservative")
CLUSTERINGS = ("hierarchical", "kmeans", "patches", "none")


def _key(default: Any, parse: Callable[[str], Any], doc: str) -> Any:
    return field(default=default, metadata={"parse": parse, "doc": doc})


def _one_of(*choices: str) -> Callable[[str], str]:
    def parse(text: str) -> str:
        if text.lower() not in choices:
            raise ValueError(f"expected one of {', '.join(choices)}")
        return text.lower()

    return parse


def _mode(text: str) -> str:
    if text.lower().startswith(("tec", "rotation", "faraday", "leakage")):
        raise ValueError(f"this mode of DDECal is not supported; ours are {', '.join(MODES)}")
    return _one_of(*MODES)(OLD_MODES.get(text.lower(), text))


def _beam_mode(text: str) -> str:
    aliases = {"default": "full", "arrayfactor": "array_factor"}
    return _one_of("full", "array_factor", "element", "none")(aliases.get(text.lower(), text))


def _only_with_a_dot(_: str) -> None:
    raise ValueError("expected keys such as applycal.parmdb and applycal.correction")


def _fraction(text: str) -> float:
    if not 0 < (value := parse_float(text)) <= 1:
        raise ValueError("expected a number above 0 and at most 1")
    return value


def _list_of(parse: Callable[[str], Any]) -> Callable[[str], tuple]:
    return lambda text: tuple(map(parse, parse_list(text)))


def _at_least(least: int, parse: Callable[[str], Any]) -> Callable[[str], Any]:
    def checked(text: str) -> Any:
        if (value := parse(text)) < least:
            raise ValueError(f"expected at least {least}")
        return value

    return checked


def _or_auto(parse: Callable[[str], int]) -> Callable[[str], int | None]:
    return lambda text: None if text.lower() == "auto" else parse(text)


def _groups(text: str) -> tuple[tuple[str, ...], ...]:
    return tuple(tuple(parse_list(group)) for group in parse_list(text))


_count = _at_least(0, parse_int)
_positive_count = _at_least(1, parse_int)
_amount = _at_least(0, parse_float)


@dataclass(frozen=True)
class Settings:
    """Validated keys. None stands for `auto`."""

    # Files
    sourcedb: str = _key("", str, "The sky model: a BBS text file, or SAGECal's sky file.")
    clusterfile: str = _key("", str, "SAGECal's cluster file. Its clusters become the patches.")
    h5parm: str = _key("", str, "The solutions to write. Default: `instrument.h5` inside the MS.")
    skymodelout: str = _key(
        "", str, "The model with our clusters as patches. For `x.h5`: `x.clusters.skymodel`."
    )
    facetsout: str = _key("", str, "A DS9 region file to write, with a facet for each cluster.")
    facetswidth: float = _key(
        0.0, _amount, "Width (deg) of the image that the facets are for; 0 is that of the model."
    )
    solutions: str = _key("", str, "An H5parm to apply, in place of solving. See imaging.md.")
    # Clusters
    clustering: str = _key(
        "hierarchical",
        _one_of(*CLUSTERINGS),
        "`hierarchical`, `kmeans`, `patches` (the model's own) or `none` (one per source).",
    )
    nclusters: int | None = _key(
        None, _or_auto(_positive_count), "Number of clusters. Unused with `patches` and `none`."
    )
    directions: tuple[tuple[str, ...], ...] = _key(
        (), _groups, "Picks and groups patches, as in `[[CasA],[p1,p2*]]`. Implies `patches`."
    )
    separate: tuple[str, ...] = _key(
        (), _list_of(str), "Patches that stay clusters of their own, on top of `nclusters`."
    )
    # Solver
    mode: str = _key("fulljones", _mode, ", ".join(f"`{mode}`" for mode in MODES) + ".")
    solint: int | None = _key(None, _or_auto(_count), "Time slots per solution; 0 is all.")
    nchan: int | None = _key(None, _or_auto(_count), "Channels per solution; 0 is all.")
    maxiter: int = _key(50, _positive_count, "Most SAGE sweeps per solution.")
    tolerance: float = _key(1e-5, _amount, "Stop below this relative change of the gains.")
    detectstalling: bool = _key(
        True, parse_bool, "Also stop once the gains change by far less than their noise."
    )
    propagatesolutions: bool = _key(
        False, parse_bool, "Start each interval from the solutions of the one before."
    )
    uvlambdamin: float = _key(0.0, _amount, "Do not fit baselines shorter than this (wavelengths).")
    uvlambdamax: float = _key(0.0, _amount, "Do not fit longer ones (wavelengths); 0 is no limit.")
    uvmmin: float = _key(0.0, _amount, "Do not fit baselines shorter than this (metres).")
    uvmmax: float = _key(0.0, _amount, "Do not fit longer ones (metres); 0 is no limit.")
    initialsolutions_h5parm: str = _key("", str, "An H5parm with the gains to start from.")
    initialsolutions_soltab: tuple[str, ...] = _key(
        ("amplitude000", "phase000"), _list_of(str), "The tables of that file to multiply."
    )
    initialsolutions_missingantennabehavior: str = _key(
        "error", _one_of("error", "unit", "flag"), "Unless `error`, stations it lacks start afresh."
    )
    minvisratio: float = _key(
        0.0, _amount, "Leave a cell unsolved if less than this fraction of it can be fitted."
    )
    propagateconvergedonly: bool = _key(False, parse_bool, "Propagate converged solutions only.")
    flagunconverged: bool = _key(False, parse_bool, "Give unconverged solutions weight 0.")
    flagdivergedonly: bool = _key(
        False, parse_bool, "Limit `flagunconverged` to solutions that fit worse than no model."
    )
    robust: bool = _key(False, parse_bool, "Fit with Student's t noise, to withstand interference.")
    prior: str = _key(
        "none",
        _one_of(*PRIORS),
        "`none` is maximum likelihood. With `auto`, neighbouring gains share what they know; "
        "`conservative` shares more, to save unmodelled flux.",
    )
    criterion: str = _key(
        "aic",
        _one_of(*CRITERIA),
        "How `auto` chooses: `aic` or `crossvalidation`. The paper's `lrt` and `sinr` do badly.",
    )
    # Constraints
    smoothnessconstraint: float = _key(
        0.0, _amount, "Width (Hz) of the kernel that smooths the gains over frequency; 0 is off."
    )
    smoothnessreffrequency: float = _key(
        0.0, _amount, "The kernel has that width at this frequency (Hz), and scales; 0 is off."
    )
    smoothnessspectralexponent: float = _key(
        -1.0, parse_float, "The kernel's width goes as frequency to minus this power."
    )
    smoothnessrefdistance: float = _key(
        0.0, _amount, "It has that width at this distance (m) from the reference station; 0 is off."
    )
    smoothnessrefantenna: str = _key("", str, "That reference station. Default: the first.")
    smoothness_dd_factors: tuple[float, ...] = _key(
        (), _list_of(_fraction), "Per direction, a factor of at most 1 on the kernel's width."
    )
    smoothness_kernel_truncation: bool = _key(True, parse_bool, "Cut off the kernel's tails.")
    stepsize: float = _key(
        0.2, _fraction, "As in DDECal, a smaller value smooths more widely. It has no other effect."
    )
    antennaconstraint: tuple[tuple[str, ...], ...] = _key(
        (), _groups, "Groups of stations that share their gains, as in `[[CS001,CS002],[a,b]]`."
    )
    coreconstraint: float = _key(
        0.0, _amount, "Stations within this distance (m) of the first share their gains."
    )
    solutions_per_direction: tuple[int, ...] = _key(
        (), _list_of(_positive_count), "Per direction, into how many parts `solint` is divided."
    )
    # Model
    correctfreqsmearing: bool = _key(False, parse_bool, "Predict the loss from a channel's width.")
    correcttimesmearing: bool = _key(False, parse_bool, "Predict the loss from a slot's length.")
    usebeammodel: bool = _key(False, parse_bool, "Predict through the station beam (EveryBeam).")
    beammode: str = _key("full", _beam_mode, "`full` (or `default`), `array_factor` or `element`.")
    usechannelfreq: bool = _key(
        True, parse_bool, "The stations were steered for each channel, not for the band as a whole."
    )
    beam_interval: float = _key(0.0, _amount, "Hold the beam constant for this long (s).")
    onebeamperpatch: bool = _key(
        False, parse_bool, "One beam for each patch of the model. Needs `clustering=patches`."
    )
    beamproximitylimit: float = _key(
        60.0, parse_float, "Sources this close (arcsec) share their beam; 0 is one beam each."
    )
    elementmodel: str = _key(
        "default", str.lower, "EveryBeam's model of the elements, such as `hamaker` or `lobes`."
    )
    applycal: tuple[tuple[str, str], ...] = _key(
        (), _only_with_a_dot, "`applycal.parmdb` and so on: gains that corrupt the model first."
    )
    modeldatacolumns: tuple[str, ...] = _key(
        (), _list_of(str), "Columns that each hold one direction's model. They follow the clusters."
    )
    usemodelcolumn: bool = _key(
        False, parse_bool, "Short for `modeldatacolumns` with `msin.modelcolumn` or `MODEL_DATA`."
    )
    reusemodel: tuple[str, ...] = _key(
        (), _list_of(str), "Models that an earlier step of ours kept, as in `[solve1.*]`. DP3 only."
    )
    # Output
    keepmodel: bool = _key(
        False, parse_bool, "Pass each direction's corrupted model on to later steps. DP3 only."
    )
    onlypredict: bool = _key(
        False, parse_bool, "Solve nothing, and replace the data by the model. DP3 only."
    )
    subtract: bool = _key(True, parse_bool, "Subtract the corrupted clusters from the data.")
    keep: tuple[Target, ...] = _key(
        (), parse_regions, "Solve for these but leave them in: `[patch*]` or `[RA,Dec,radius]`."
    )
    correct: tuple[Target, ...] = _key(
        (), parse_direction, "Correct the result towards a cluster, patch, source or `[RA,Dec]`."
    )
    writeerrors: bool = _key(
        False, parse_bool, "Add each gain's Cramer-Rao error to the H5parm, as `error000`."
    )
    subtractagain: bool = _key(
        False, parse_bool, "Subtract although the MS records that this model is already gone."
    )
    # Resources
    memory: float = _key(
        0.0, _amount, "Most memory to use (GB); 0 is 80% of what the cgroup or machine has."
    )

    @property
    def automatic(self) -> list[str]:
        """The keys on `auto`, in the order in which the search tries them."""
        keys = ["nchan", "solint"] + ["nclusters"] * (self.clustering in ("hierarchical", "kmeans"))
        return [key for key in keys if getattr(self, key) is None]

    @property
    def changes_data(self) -> bool:
        return self.subtract or bool(self.correct)

    @property
    def with_beam(self) -> bool:
        return self.usebeammodel and self.beammode != "none"


TIES = ("smoothnessconstraint", "antennaconstraint", "coreconstraint", "solutions_per_direction")
KEYS = {key.name.replace("initialsolutions_", "initialsolutions."): key for key in fields(Settings)}


def unknown_key(name: str, known: Iterable[str], prefix: str = "") -> SettingsError:
    """The error for a key that nobody reads, with the nearest real one."""
    near = difflib.get_close_matches(name.lower(), list(known), n=1)
    hint = f"Did you mean {prefix + near[0]!r}?" if near else "docs/keys.md lists the keys."
    return SettingsError(f"Unknown key {prefix + name!r}. {hint}")


def as_text(value: object) -> str:
    """A Python value as a parset would spell it."""
    if value is None:
        return "auto"
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, list | tuple):
        items = (f'"{v}"' if isinstance(v, str) and "," in v else as_text(v) for v in value)
        return f"[{','.join(items)}]"
    return str(value)


def read_settings(given: Mapping[str, object], prefix: str = "") -> Settings:
    """Validate keys, given as parset text or Python values. `prefix` is for messages only."""
    values: dict[str, Any] = {"applycal": applycal.collect(given, as_text, prefix)}
    for name, value in given.items():
        text = as_text(value).strip()
        if name.startswith(applycal.PREFIX) or ddecal.is_theirs(name, text, prefix):
            continue
        if name not in KEYS:
            raise unknown_key(name, [*KEYS, *ddecal.TUNING], prefix)
        try:
            values[KEYS[name].name] = KEYS[name].metadata["parse"](text)
        except ValueError as error:
            raise SettingsError(f"{prefix}{name} = {text[:80]!r}: {error}.") from None
    settings = Settings(**values)
    if settings.directions or settings.clusterfile:
        if settings.directions and values.get("clustering", "patches") != "patches":
            raise SettingsError(
                f"{prefix}directions picks patches, which contradicts "
                f"{prefix}clustering = {settings.clustering}. Remove one of the two."
            )
        settings = replace(settings, clustering=values.get("clustering", "patches"))
    if not settings.sourcedb and (settings.modeldatacolumns or settings.reusemodel):
        settings = replace(settings, clustering="patches", usebeammodel=False, applycal=())
    if settings.onlypredict and (settings.correct or settings.solutions):
        raise SettingsError(f"{prefix}onlypredict does not go with correct or solutions.")
    only_given = not settings.sourcedb and (settings.modeldatacolumns or settings.reusemodel)
    if only_given and (settings.keep or settings.separate):
        raise SettingsError(f"{prefix}keep and separate choose from sourcedb, so set it.")
    if settings.solutions:  # nothing is solved, so these only set the size of the work
        work = {key: getattr(Settings, key) for key in (*TIES, "smoothness_dd_factors", "prior")}
        settings = replace(settings, clustering="patches", solint=8, nchan=0, **work)
    if settings.onlypredict:  # nothing is solved, so these only set the size of the work
        sizes = {"nclusters": settings.nclusters or 1, "solint": 8, "nchan": 0, "prior": "none"}
        settings = replace(settings, subtract=False, solutions_per_direction=(), **sizes)  # type: ignore[arg-type]
    if settings.initialsolutions_h5parm and not settings.initialsolutions_soltab:
        raise SettingsError(f"{prefix}initialsolutions.soltab names no table.")
    for key in ("solutions_per_direction", "smoothness_dd_factors"):
        if getattr(settings, key) and "nclusters" in settings.automatic:
            raise SettingsError(f"{prefix}{key} lists directions, so nclusters cannot be auto.")
    for unit in ("uvlambda", "uvm"):
        if 0 < getattr(settings, f"{unit}max") <= getattr(settings, f"{unit}min"):
            raise SettingsError(f"{prefix}{unit}max must be above {prefix}{unit}min.")
    if settings.prior != "none":
        for key in TIES:
            if getattr(settings, key):
                raise SettingsError(
                    f"{prefix}prior learns how gains are tied together, so it does not go with "
                    f"{prefix}{key}. Remove one of the two."
                )
    if settings.solutions_per_direction and not settings.solint:
        raise SettingsError(f"{prefix}solutions_per_direction needs a number above 0 for solint.")
    return settings
