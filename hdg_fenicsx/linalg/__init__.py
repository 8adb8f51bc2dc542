"""Static condensation and the sparse solve. Nothing here knows of Helmholtz."""

import hdg_fenicsx.runtime  # noqa: F401
