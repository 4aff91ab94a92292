"""Connecting to a Tiled server, whose API key must never be shown or recorded."""

import os
import re
from typing import Any
from urllib.parse import parse_qsl, urlencode, urlsplit

_ANSWER_TIMEOUT_S = 5.0
_HIDDEN = "***"


class Server:
    """A Tiled server, from a URL that may hold its API key."""

    def __init__(self, url: str) -> None:
        parts = urlsplit(url)
        query = dict(parse_qsl(parts.query))
        # Tiled would send a key in the URL with its first request, which httpx logs.
        self._api_key = query.pop("api_key", None) or os.environ.get("TILED_API_KEY")
        self._password = parts.password
        self._url = parts._replace(query=urlencode(query)).geturl()
        self.address = public_address(url)
        self._client: Any = None

    def client(self) -> Any:
        """Return the Tiled client. Raise at once if the server does not answer.

        Tiled's own client would try again for 45 s, at every request.
        """
        import httpx
        from tiled.client import from_uri

        if self._api_key and not re.fullmatch(r"[!-~]+", self._api_key):
            raise ValueError("the API key holds a space, a line break or a non-ASCII character")
        answer = httpx.get(self.address, timeout=_ANSWER_TIMEOUT_S)
        if answer.is_server_error:  # as from a proxy whose server is down
            raise ConnectionError(f"{answer.status_code} {answer.reason_phrase}")
        if self._client is None:
            self._client = from_uri(self._url, api_key=self._api_key)
        return self._client

    def without_secrets(self, text: str) -> str:
        """Return a library's message with this server's key and password hidden."""
        for secret in filter(None, (self._api_key, self._password)):
            text = text.replace(secret, _HIDDEN)
        return without_keys(text)


def public_address(url: str) -> str:
    """Return a URL without its query and its user information, either of which may hold a key."""
    return re.sub(r"(?<=://)[^/]*@", "", re.split(r"[?#]", url)[0])


def without_keys(text: str) -> str:
    """Return a text with the value of every `api_key=` hidden."""
    return re.sub(r"""(?i)(?<=api_key=)[^\s&'"\\]+""", _HIDDEN, text)
