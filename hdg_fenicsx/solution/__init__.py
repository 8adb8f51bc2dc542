"""A computed field, and what is derived from it."""

import hdg_fenicsx.runtime  # noqa: F401
