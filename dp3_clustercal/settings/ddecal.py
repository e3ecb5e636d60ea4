"""DDECal's defaults, and those of its keys that are not among our own."""

from ..errors import SettingsError
from ..formats.values import parse_bool, parse_float, parse_list

# What `python.class = DDECal` changes. A parset that was written for DDECal relies on these.
DEFAULTS = {
    "mode": "diagonal",
    "subtract": "false",
    "solint": "1",
    "nchan": "1",
    "clustering": "patches",
}


# Keys that only tune DDECal's own solver or predict. They are accepted, with a note.
TUNING = (
    *("solveralgorithm", "llssolver", "datause", "stepsigma", "usegpu", "keep_host_buffers"),
    *("parallelbaselines", "sagecalpredict", "usefastpredict", "grouppredict", "storebuffer"),
    *(f"solverlbfgs.{key}" for key in ("dof", "iter", "history", "minibatches")),
    *("lra.iterations", "lra.power_iterations", "initialsolutions.interpolation", "debuglevel"),
)

# Keys of DDECal's other modes. DDECal does not read them in the modes that we have either.
OTHER_MODES = (
    *("approximatetec", "approxtolerance", "maxapproxiter", "approxchunksize", "phasereference"),
    *("rotationreference", "rotationdiagonalmode", "faradaydiagonalmode", "faradaylimit"),
    *("max_tec_delay_wraps", "tecscreen.coreconstraint"),
)

# Keys that are refused unless they are empty, false or 0, each with what to do instead.
_UV_CUTS = "Use uvlambdamin, uvlambdamax, uvmmin and uvmmax."
_IMAGES = "Predict each facet into a column, and name those in modeldatacolumns."
_PER_STATION = "Use smoothnessrefdistance, or prior=auto, which learns this from the data."
REFUSED = {
    "antenna_averaging_factors": "Use prior=auto, which learns this from the data.",
    "antenna_smoothness_factors": _PER_STATION,
    "model_weighted_constraints": "Smoothing is weighted by the data's weights only.",
    "modelnextsteps": "Use applycal.* and usebeammodel, or modeldatacolumns.",
    "statfilename": "Use `clustercal report` on the H5parm.",
    "coefficients_path": "Set EVERYBEAM_DATADIR.",
    "solverlbfgs.min_solution": "Gains are not bounded; prior=auto keeps them tame.",
    "solverlbfgs.max_solution": "Gains are not bounded; prior=auto keeps them tame.",
    **dict.fromkeys(("idg.images", "idg.regions", "idg.buffersize", "savefacets"), _IMAGES),
    **{
        f"{axis}{unit}{end}": _UV_CUTS
        for axis in ("uv", "u", "v", "w")
        for unit in ("m", "lambda")
        for end in ("min", "max", "range")
        if axis != "uv" or end == "range"
    },
}


def is_theirs(name: str, text: str, prefix: str) -> bool:
    """Whether this is one of DDECal's keys that can be passed over. Raises where it cannot."""
    remedy = REFUSED.get("modelnextsteps" if name.startswith("modelnextsteps.") else name)
    if remedy and not _is_off(text):
        raise SettingsError(f"{prefix}{name} is a key of DDECal that is not supported. {remedy}")
    return bool(remedy) or name in TUNING or name in OTHER_MODES


def _is_off(text: str) -> bool:
    try:
        if text[:1] in ("", "["):
            return not parse_list(text)
        return not (parse_bool(text) if text.lower() in ("true", "false") else parse_float(text))
    except ValueError:
        return False
