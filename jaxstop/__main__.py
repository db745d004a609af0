"""The entry point for `python -m jaxstop`, which runs the `jaxstop` command."""

import sys

from .cli import main

sys.exit(main())
