"""`python -m jaxest`."""

import sys

from ._report.cli import main

sys.exit(main())
