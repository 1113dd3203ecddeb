"""The dependencies that FastAPI hands to routes: the log, and the fleet that the path names."""

from typing import Annotated

from fastapi import Depends, Request

from twinloop_services.api.guard import who_asks
from twinloop_services.api.views import find_fleet
from twinloop_streams.log.protocol import Log
from twinloop_streams.twin.calibration import FleetDefinition


async def _log(request: Request) -> Log:
    return request.app.state.log


TheLog = Annotated[Log, Depends(_log)]


def _fleet(fleet: str, log: TheLog) -> FleetDefinition:
    return find_fleet(log, fleet)


Fleet = Annotated[FleetDefinition, Depends(_fleet)]


async def _who(request: Request) -> str:
    return who_asks(request.headers, request.app.state.tokens)


Who = Annotated[str, Depends(_who)]
