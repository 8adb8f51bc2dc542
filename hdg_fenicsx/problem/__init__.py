"""What is to be solved: the equation, its data and its boundary conditions."""

import hdg_fenicsx.runtime  # noqa: F401
