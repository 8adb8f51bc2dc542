"""Case files: a problem in acoustic terms, as plain TOML data."""

import hdg_fenicsx.runtime  # noqa: F401
