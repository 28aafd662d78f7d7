"""A laboratory that is reached over TCP."""

from __future__ import annotations

import socket
import time
from typing import Any

import pandas as pd

from pyomoed.campaign.errors import LaboratoryError
from pyomoed.campaign.laboratories.laboratory import Laboratory, Request
from pyomoed.campaign.laboratories.protocol import (
    MAX_BYTES,
    PROTOCOL,
    as_line,
    read_message,
    run_message,
    table_of,
)
from pyomoed.docstrings import explained_as_in
from pyomoed.errors import ExperimentError, finite, whole

_STATUSES = ("running", "done", "failed", "unknown")


class TcpLaboratory:
    """Connects to a rig that speaks the protocol on the manual's page on laboratories. It never listens.

    Parameters
    ----------
    host : str
        The name or address of the rig.
    port : int
        The port on which the rig listens.
    timeout : float, optional
        How many seconds to wait for the result of one request. By default it waits for ever.
    reply_timeout : float
        The seconds within which each reply must come.
    poll : float
        The seconds between two questions to the rig.
    retries : int
        After a lost connection it asks again with the same id, up to this many times in a row.
    max_bytes : int
        The greatest length of a request or a reply.

    Raises
    ------
    ExperimentError
        The host is no text, or a number is outside its range.
    """

    def __init__(
        self,
        host: str,
        port: int,
        *,
        timeout: float | None = None,
        reply_timeout: float = 30.0,
        poll: float = 1.0,
        retries: int = 60,
        max_bytes: int = MAX_BYTES,
    ) -> None:
        if not isinstance(host, str) or not host.strip():
            raise ExperimentError(f"host is the rig's name or address, not {host!r}.")
        if whole(port, "port") > 65535:
            raise ExperimentError(f"port must be at most 65535, not {port}.")
        self.host, self.port = host, int(port)
        self.timeout = None if timeout is None else finite(timeout, "timeout", above=0)
        self.reply_timeout = finite(reply_timeout, "reply_timeout", above=0)
        self.poll = finite(poll, "poll", above=0)
        self.retries, self.max_bytes = whole(retries, "retries", at_least=0), whole(max_bytes, "max_bytes")

    @explained_as_in(Laboratory.run)
    def run(self, request: Request) -> pd.DataFrame:
        """Send the request to the rig, and ask until the result is there.

        Returns
        -------
        DataFrame
            The data in the rig's reply.

        Raises
        ------
        LaboratoryError
            The rig cannot be reached, answers wrongly, or gives no result in time.
        """
        rig, line = f"The rig at {self.host}:{self.port}", as_line(run_message(request))
        if len(line) > self.max_bytes:
            raise LaboratoryError(
                f"The request is longer than max_bytes, {self.max_bytes:,}. It was not sent."
            )
        end, failures = time.monotonic() + (self.timeout or float("inf")), 0
        while (left := end - time.monotonic()) > 0:
            try:
                reply = self._exchange(line, request.id, min(self.reply_timeout, left))
                if reply["status"] == "done":
                    return table_of(reply.get("data"))
            except LaboratoryError as error:
                raise LaboratoryError(f"{rig} sent a malformed reply about {request.id}. {error}") from None
            except (OSError, UnicodeError) as error:
                if (failures := failures + 1) > self.retries:
                    raise LaboratoryError(
                        f"{rig} did not answer in {failures} attempts: {error}. "
                        f"Run the campaign again to ask for {request.id} once more."
                    ) from None
            else:
                if (status := reply["status"]) != "running":
                    cause = reply.get("message", "") if status == "failed" else "it has forgotten the id"
                    raise LaboratoryError(
                        f"{rig} has no result for {request.id}: {cause!r:.500}. "
                        "Hand in its data with tell(), or give it up with abandon()."
                    )
                # From here on, a rig that restarts and forgets the id cannot take the question for a new order.
                line, failures = as_line({"protocol": PROTOCOL, "type": "fetch", "id": request.id}), 0
            time.sleep(min(self.poll, left))
        raise LaboratoryError(
            f"{rig} gave no result for {request.id} within {self.timeout:g} s. Run the campaign again to go on waiting."
        )

    def _exchange(self, line: bytes, identity: str, seconds: float) -> dict[str, Any]:
        with socket.create_connection((self.host, self.port), seconds) as connection:
            connection.sendall(line)
            reply = read_message(connection, seconds, self.max_bytes)
        if reply.get("id") != identity:
            raise LaboratoryError(f'Its "id" is {reply.get("id")!r:.120}.')
        if reply.get("status") not in _STATUSES:
            raise LaboratoryError(f'Its "status" is {reply.get("status")!r:.60}, and not one of {_STATUSES}.')
        return reply
