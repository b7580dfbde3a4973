"""`python -m qjax`."""

import sys

from qjax.cli import main

sys.exit(main())
