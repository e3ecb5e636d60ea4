"""How good a calibration can be, and how good it was. See docs/analysis.md."""

from ..solve.parameters import gains_from_parameters, parameters_from_gains
from .bounds import crlb, fisher_matrix, jacobian, modified_crlb
from .measures import align_gains, cluster_visibilities, frobenius_distance, rmsep, sinr

__all__ = [
    "align_gains",
    "cluster_visibilities",
    "crlb",
    "fisher_matrix",
    "frobenius_distance",
    "gains_from_parameters",
    "jacobian",
    "modified_crlb",
    "parameters_from_gains",
    "rmsep",
    "sinr",
]
