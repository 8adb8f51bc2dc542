"""Dispersion analysis: what the scheme does to a plane wave on a periodic mesh. Runs on one rank.

The names in `__all__` are public.
"""

import hdg_fenicsx.runtime  # noqa: F401
from hdg_fenicsx.dispersion.bloch import best_tau, wave_number, worst_phase_error
from hdg_fenicsx.dispersion.plot import plot_phase_error
from hdg_fenicsx.penalty import closed_forms

__all__ = ["best_tau", "closed_forms", "plot_phase_error", "wave_number", "worst_phase_error"]
