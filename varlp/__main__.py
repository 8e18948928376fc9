import sys

from varlp.cli import main

sys.exit(main())
