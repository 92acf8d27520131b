"""Where the page is served, and to whom."""

import hmac
import ipaddress
import re
import secrets
import socket
from collections.abc import Mapping
from dataclasses import dataclass, field

from sfstream.support.errors import SfstreamError, require

LOOPBACK = "127.0.0.1"
_AUTHORITY = re.compile(r"(?:\[([0-9a-f:.]+)\]|([a-z0-9._-]+))(?::\d{1,5})?", re.ASCII)


def parse_address(text: str) -> tuple[str, int]:
    """Port 0 is any free one."""
    if not (parts := re.fullmatch(r"(?:\[([0-9a-f:.]+)\]:|([a-z0-9._-]*):)?([0-9]{1,5})", text.strip().lower())):
        raise SfstreamError("--web takes PORT or HOST:PORT, such as 8080 or 0.0.0.0:8080")
    require(int(parts[3]) < 2**16, f"--web takes a port up to 65535, not {parts[3]}")
    return parts[1] or parts[2] or LOOPBACK, int(parts[3])


def _address(host: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address(host)
    except ValueError:
        return None


def is_loopback(host: str) -> bool:
    return host == "localhost" or bool((address := _address(host)) and address.is_loopback)


@dataclass(frozen=True)
class Access:
    host: str
    port: int
    token: str | None = field(repr=False)

    @classmethod
    def at(cls, host: str, port: int) -> "Access":
        return cls(host, port, None if is_loopback(host) else secrets.token_urlsafe(18))

    @property
    def _is_everywhere(self) -> bool:
        return bool((address := _address(self.host)) and address.is_unspecified)

    @property
    def url(self) -> str:
        host = socket.gethostname() if self._is_everywhere else f"[{self.host}]" if ":" in self.host else self.host
        return f"http://{host}:{self.port}/" + (f"?token={self.token}" if self.token else "")

    @property
    def cookie(self) -> str:
        """Browsers do not tell cookies apart by port."""
        return f"sfstream-{self.port}"

    def _is_ours(self, authority: str) -> bool:
        """Another's name can be made to point here, which would lend its pages our data. A tunnel changes the port."""
        if not (parts := _AUTHORITY.fullmatch(authority)):
            return False
        host, own = parts[1] or parts[2], socket.gethostname().lower()
        if host == self.host or is_loopback(host):
            return True
        return self.token is not None and (_address(host) is not None or host in (own, f"{own}.local"))

    def refusal(self, headers: Mapping[str, str], token: str) -> str | None:
        """Why a request with these headers and this token is not served."""
        authority, origin = headers.get("Host", "").lower(), headers.get("Origin")
        if not self._is_ours(authority):
            return "This page is not served under that host name. Use the address that sfstream printed."
        is_foreign = origin is not None and origin.lower() not in (f"http://{authority}", f"https://{authority}")
        is_embedded = headers.get("Sec-Fetch-Site", "none") not in ("none", "same-origin")
        if is_foreign or (is_embedded and headers.get("Sec-Fetch-Dest") != "document"):
            return "Other sites may not use this page."
        if self.token and not hmac.compare_digest(token.encode(errors="replace"), self.token.encode()):
            return "This page needs the token in the address that sfstream printed."
        return None
