"""``python -m cvxtao``."""

import sys

from cvxtao.cli import main

if __name__ == "__main__":
    sys.exit(main())
