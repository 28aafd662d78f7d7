import sys

from pyomoed.cli import main

sys.exit(main())
