import sys

from torchph.cli import main

sys.exit(main())
