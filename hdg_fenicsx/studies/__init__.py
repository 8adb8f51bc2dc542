"""Studies that compare penalties, FEM and interpolation over many solves. All are collective.

The names in `__all__` are public.
"""

import hdg_fenicsx.runtime  # noqa: F401
from hdg_fenicsx.studies.kinds import Study, convergence, critical, pollution
from hdg_fenicsx.studies.zhu_wu import paper

__all__ = ["Study", "convergence", "critical", "paper", "pollution"]
