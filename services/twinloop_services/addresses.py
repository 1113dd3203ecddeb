"""Where a server listens."""

import ipaddress
import socket
from dataclasses import dataclass

from twinloop_sim.errors import InputError, UnavailableError

_PORT_COUNT = 65_536  # a TCP port number has 16 bits


def is_loopback(host: str) -> bool:
    """Whether the host is ``localhost`` or a loopback address. No name is looked up.

    >>> is_loopback("::1"), is_loopback("0.0.0.0")
    (True, False)
    """
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


@dataclass(frozen=True)
class Address:
    """A host and a TCP port to listen on."""

    host: str = "127.0.0.1"
    port: int = 0  # any free one

    @classmethod
    def parse(cls, text: str) -> "Address":
        """Read ``HOST:PORT``. An IPv6 host may stand in brackets, and no host means loopback.

        >>> Address.parse("[::1]:8000")
        Address(host='::1', port=8000)
        >>> Address.parse(":1883")
        Address(host='127.0.0.1', port=1883)
        """
        host, _, port = text.rpartition(":")
        if not (port.isdecimal() and int(port) < _PORT_COUNT):
            raise InputError(f"{text[:80]!r} is not HOST:PORT")
        return cls(host.strip("[]") or "127.0.0.1", int(port))

    @property
    def is_loopback(self) -> bool:
        return is_loopback(self.host)

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    def bind(self, what: str) -> socket.socket:
        """Open a socket that listens on this address.

        :param what: the server's name in an error message, such as "the HTTP server"
        """
        family = socket.AF_INET6 if ":" in self.host else socket.AF_INET
        try:
            listener = socket.create_server((self.host, self.port), family=family)
        except OSError as error:
            raise UnavailableError(f"{what} cannot listen on {self}: {error.strerror}") from error
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        return listener
