"""The schemes: from a problem to cell matrices and loads."""

import hdg_fenicsx.runtime  # noqa: F401
