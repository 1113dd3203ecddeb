"""Where history is written. It stands apart from the client, which is slow to import."""

from typing import Literal

from pydantic import Field

from twinloop_sim.files.documents import Section


class InfluxSection(Section):
    """``[influxdb]``: the server that keeps history. Without ``url``, none is written."""

    url: str | None = Field(None, pattern=r"^https?://[^@\s]+$", repr=False)
    version: Literal[1, 2] = 2
    org: str = "twinloop"
    bucket: str = "twinloop"  # for 1.x, the database
