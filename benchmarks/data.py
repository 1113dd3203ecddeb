"""Where the public data sets are. They are not part of Twinloop; see docs/contributing.md."""

import os
from pathlib import Path

DATA = Path(os.environ.get("TWINLOOP_SHARED_DATA", Path(__file__).parents[2] / "shared" / "data"))
