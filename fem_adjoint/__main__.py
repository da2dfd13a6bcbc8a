import sys

from fem_adjoint.cli import main

sys.exit(main())
