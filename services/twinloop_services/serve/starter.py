"""``twinloop init``: a scenario and a service configuration to start from."""

from pathlib import Path

from twinloop_sim.errors import ConflictError
from twinloop_sim.files.text import write_text
from twinloop_sim.scenario.load import example_path

_SERVICE_TEMPLATE = """\
# Run with: twinloop serve
data = "twinloop-data"          # the log and all that is learned

[http]
listen = "127.0.0.1:8000"

[mqtt]
listen = "127.0.0.1:1883"       # the built-in broker
# url = "mqtt://127.0.0.1:1883" # or a broker of your own
prefix = "twin"                 # devices publish to twin/{name}/<device>/up

[fleets.{name}]
scenario = "{name}.toml"
mode = "advise"                 # "auto" lets the controller change devices without approval
dwell_s = 600                   # the least time between two changes
waves = [0.1, 0.4, 1.0]         # shares of the fleet; the first is the canary
"""


def write_starter(example: str, folder: Path) -> tuple[Path, Path]:
    """Write an example's scenario and a service configuration, and return their two paths.

    If either file is already there, nothing is written.
    """
    scenario = folder / f"{example}.toml"
    service = folder / "twinloop.toml"
    texts = {
        scenario: example_path(example).read_text("utf-8"),
        service: _SERVICE_TEMPLATE.format(name=example),
    }
    for path in texts:
        if path.exists():
            raise ConflictError(f"{path} is already there; move it, or choose another --dir")
    for path, text in texts.items():
        write_text(path, text)
    return scenario, service
