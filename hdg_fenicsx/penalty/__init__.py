"""The penalty tau, for each cell and facet."""

import hdg_fenicsx.runtime  # noqa: F401
