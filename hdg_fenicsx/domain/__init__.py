"""Meshes, their named parts, and integration points on them."""

import hdg_fenicsx.runtime  # noqa: F401
