from io import StringIO

from rich.console import Console

from tests.support.servers import wait_until
from twinloop_services.cli import output


def test_a_bar_counts_while_the_total_is_unknown_and_then_shows_the_share(monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    screen = StringIO()
    monkeypatch.setattr(output, "err", Console(file=screen, force_terminal=True, width=100))
    with output.progress_bar("Replaying", at_first="Reading") as progress:
        progress(1_500, 0)
        wait_until(lambda: "1,500" in screen.getvalue())
        while_reading = screen.getvalue()
        progress(500, 2_000)
        wait_until(lambda: "25%" in screen.getvalue())
    assert "Reading" in while_reading
    assert "Replaying" not in while_reading
    assert "%" not in while_reading
    assert "Replaying" in screen.getvalue()
