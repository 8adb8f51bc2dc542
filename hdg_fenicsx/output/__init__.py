"""Files and pictures of a solution."""

import hdg_fenicsx.runtime  # noqa: F401
