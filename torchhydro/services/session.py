"""One visit to the web services: where they are, how to ask politely, and what to tell the user afterwards."""

import logging
import os
import re
import sys
import time
from collections.abc import Mapping
from contextlib import suppress
from importlib.metadata import version
from typing import Any, Self

import httpx
import pandas as pd

from torchhydro.errors import TorchHydroError
from torchhydro.reading.tables.table import tidy

MIRROR_VARIABLE = "TORCHHYDRO_SERVICES_URL"
RETRIES = 3
TIMEOUT = httpx.Timeout(120.0, connect=10.0)
_LONGEST_WAIT = 65.0
_KEY = re.compile(r"(?i)(api_?key=)[^&\s\"']+")


class ServiceError(TorchHydroError):
    """A web service could not be reached, or did not give what was asked for."""

    def __init__(self, message: str, status: int | None = None) -> None:
        super().__init__(_KEY.sub(r"\1***", message))
        self.status = status


def now() -> pd.Timestamp:
    """The time in UTC, without a zone, as all times in this package are."""
    return pd.Timestamp.now("UTC").tz_localize(None)


def wait(seconds: float) -> None:
    time.sleep(seconds)


def address(host_and_path: str) -> str:
    """The URL to ask. Where a mirror is set, every service is under it, as `MIRROR/host/path`."""
    mirror = os.environ.get(MIRROR_VARIABLE)
    return f"{mirror.rstrip('/')}/{host_and_path}" if mirror else f"https://{host_and_path}"


def failure(service: str, status: int | None, reason: str = "", over_quota: str = "") -> ServiceError:
    """The one message for a failed request.

    Args:
        service: Its name.
        status: The HTTP status; None if there was no answer, and 200 if the answer could not be read.
        reason: What the service or the library said.
        over_quota: Further advice for a quota that is used up, such as how to give a key.
    """
    said = f" ({tidy(reason)[:200].rstrip('.')})" if reason else ""
    if status is None:
        message = (
            f"{service} could not be reached{said}. Check the network, and set HTTPS_PROXY if you use a proxy. To work "
            "offline, save the record beforehand with `torchhydro fetch`."
        )
    elif status == 429:
        message = f"{service} has had too many requests from this address{said}. Try again in an hour. {over_quota}"
    elif status < 400:
        message = f"The reply from {service} was cut short or garbled{said}. Try again in a few minutes."
    elif status >= 500:
        message = f"{service} is out of order, with status {status}{said}. Try again later."
    else:
        message = (
            f"{service} refused the request, with status {status}{said}. Check the name, and any key you have set."
        )
    return ServiceError(message.strip(), status)


class Session:
    """What a service needs while one gauge, or one place's weather, is fetched. Use it in a `with` block.

    Attributes:
        now: The time at which the visit began, in UTC.
        notes: What the user should know of the record. Append to it.
        warnings: Reasons to doubt a forecast, each a kind and a message. Append to it.
    """

    def __init__(self) -> None:
        self.now = now()
        self.notes: list[str] = []
        self.warnings: list[tuple[str, str]] = []
        self._client: httpx.Client | None = None
        self._has_renewed = False
        self._shown = ""

    def __enter__(self) -> Self:
        logging.getLogger("httpx").addFilter(_hide_keys)
        return self

    def __exit__(self, *_: object) -> None:
        self.show("")
        if self._client is not None:
            self._client.close()

    def may_renew(self) -> bool:
        """Whether to ask again for something that is old but usable. Only one thing is renewed in each visit."""
        allowed, self._has_renewed = not self._has_renewed, True
        return allowed

    def show(self, progress: str) -> None:
        """Say what is being waited for, on a line of the terminal that the next call overwrites."""
        if (progress or self._shown) and sys.stderr is not None and sys.stderr.isatty():
            print(f"\r{progress[:79]:<{len(self._shown)}}\r", end="", file=sys.stderr, flush=True)
            self._shown = progress[:79]

    def get_json(
        self,
        service: str,
        url: str,
        query: Mapping[str, Any] | None = None,
        over_quota: str = "",
        retries: int = RETRIES,
    ) -> Any:
        """The JSON at a URL. A time-out, a cut reply, 429 and a server's error are tried again, after longer waits.

        Args:
            service: Its name, for messages.
            url: From `address`, and without a query.
            query: The parameters.
            over_quota: Further advice for the message that a quota is used up.
            retries: How many more times to try, at most.

        Raises:
            ServiceError: With the HTTP `status`, if there was one.
        """
        for attempt in range(retries + 1):
            pause = 2.0**attempt
            try:
                reply = self._connection().get(url, params=query)
                # Open-Meteo starts a reply for several points before it finds that it has no such run.
                if reply.is_success and b"modelRunUnavailable" in reply.content[:300]:
                    error = failure(service, 400, "The requested model run is not available")
                    break
                if reply.is_success:  # Hub'Eau gives 206 for every page but the last
                    return reply.json()
                error = failure(service, reply.status_code, _reason(reply), over_quota)
                pause = _asked_wait(reply) or pause
                if pause > _LONGEST_WAIT or (reply.status_code < 500 and reply.status_code != 429):
                    break
            except httpx.TimeoutException:
                error = failure(service, None, "it did not answer in time")
            except (ValueError, httpx.RemoteProtocolError, httpx.DecodingError, httpx.ReadError):
                error = failure(service, 200)
            except (httpx.HTTPError, httpx.InvalidURL) as problem:
                error = failure(service, None, str(problem))
                if attempt:  # with no network, more tries only keep the user waiting
                    break
            if attempt < retries:
                self.show(f"{service} did not answer. Trying again in {pause:.0f} s")
                wait(pause)
        raise error

    def _connection(self) -> httpx.Client:
        if self._client is None:
            headers = {"User-Agent": f"torchhydro/{version('torchhydro-forecast')}", "Accept": "application/json"}
            self._client = httpx.Client(headers=headers, timeout=TIMEOUT, follow_redirects=True)
        return self._client


def _reason(reply: httpx.Response) -> str:
    with suppress(ValueError, AttributeError):
        body = reply.json()
        reason = str(body.get("reason") or body.get("message") or body.get("description") or "")
        key = reply.request.url.params.get("apikey")
        return reason.replace(key, "***") if key else reason
    return ""


def _asked_wait(reply: httpx.Response) -> float | None:
    """In seconds. Open-Meteo sends no Retry-After, and names the limit that was passed in its reason."""
    if (asked := reply.headers.get("Retry-After", "")).isdecimal():
        return float(asked)
    limit = re.match("Minutely|Hourly|Daily|Monthly", _reason(reply)) if reply.status_code == 429 else None
    return None if limit is None else 60.0 if limit[0] == "Minutely" else 3600.0


def _hide_keys(record: logging.LogRecord) -> bool:
    """httpx logs each URL that it asks for, and Open-Meteo takes its key in the URL."""
    if _KEY.search(message := record.getMessage()):
        record.msg, record.args = _KEY.sub(r"\1***", message), ()
    return True
