"""From a problem to a solution: one solve, and what is made of many."""

import hdg_fenicsx.runtime  # noqa: F401
