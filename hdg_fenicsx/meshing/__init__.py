"""From a file, a script or a CAD model to checked arrays with groups."""

import hdg_fenicsx.runtime  # noqa: F401
