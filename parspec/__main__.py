"""python -m parspec"""

import sys

from parspec.cli.main import main

sys.exit(main())
