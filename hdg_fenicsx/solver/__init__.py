"""From a problem to a solution, and what is computed from it."""

import hdg_fenicsx.runtime  # noqa: F401
