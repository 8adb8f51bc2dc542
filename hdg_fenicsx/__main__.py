"""`python -m hdg_fenicsx` is the `hdg-fenicsx` command."""

import sys

from hdg_fenicsx.cli.main import main

sys.exit(main())
