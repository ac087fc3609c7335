import sys

from petsc_overlap.cli.main import main

sys.exit(main())
