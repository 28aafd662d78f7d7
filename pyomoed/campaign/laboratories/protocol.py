"""The JSON lines that pass between a campaign and a rig."""

from __future__ import annotations

import json
import socket
import time
from typing import Any

import pandas as pd

from pyomoed.campaign.errors import LaboratoryError
from pyomoed.campaign.laboratories.laboratory import Request
from pyomoed.storage.documents import to_document
from pyomoed.storage.files import strict_json

PROTOCOL = 1
MAX_BYTES = 16_000_000
_LARGEST_INTEGER = 1e300  # JSON's integers have no limit, but a value must fit into a float


def _cells(table: pd.DataFrame) -> pd.DataFrame:
    return table.astype(object).where(table.notna(), None)


def run_message(request: Request) -> dict[str, Any]:
    """The message that orders an experiment. A rig needs only `id` and `actions`; `request` is for one in Python."""
    return {
        "protocol": PROTOCOL,
        "type": "run",
        "id": request.id,
        "run": request.run,
        "step": None if request.run is None else request.part,
        "actions": _cells(request.sheet).to_dict("records"),
        "request": to_document(request),
    }


def as_line(message: dict[str, Any]) -> bytes:
    return json.dumps(message, allow_nan=False).encode() + b"\n"


def read_message(connection: socket.socket, seconds: float, most: int) -> dict[str, Any]:
    """Read one line of at most `most` bytes within `seconds`. An `OSError` means that it did not arrive whole."""
    received, end = bytearray(), time.monotonic() + seconds
    while True:
        connection.settimeout(max(end - time.monotonic(), 1e-6))
        chunk = connection.recv(65536)
        if not chunk:
            raise ConnectionError("the connection closed before the end of the line")
        head, newline, _ = chunk.partition(b"\n")
        received += head
        if len(received) > most:
            raise LaboratoryError(f"The message is longer than the limit of {most:,} bytes.")
        if newline:
            break
        if time.monotonic() > end:
            raise TimeoutError("timed out")
    try:
        message = strict_json(bytes(received))
    except ValueError as error:
        raise LaboratoryError(
            f"The message is not JSON ({error}). It begins {bytes(received[:60])!r}."
        ) from None
    if not isinstance(message, dict):
        raise LaboratoryError(f"The message is not a JSON object. It begins {bytes(received[:60])!r}.")
    return message


def columns_of(table: pd.DataFrame) -> dict[str, list]:
    return {str(name): column.tolist() for name, column in _cells(table).items()}


def table_of(data: Any) -> pd.DataFrame:
    """The table in the "data" of a reply, which has a list for each column."""
    if not isinstance(data, dict) or not all(isinstance(column, list) for column in data.values()):
        raise LaboratoryError('Its "data" must be an object with a list for each column.')
    if len({len(column) for column in data.values()}) > 1:
        raise LaboratoryError('The columns of its "data" differ in length. Write null for a missing value.')
    for name, column in data.items():
        for cell in column:
            if isinstance(cell, (bool, list, dict)) or (
                isinstance(cell, int) and abs(cell) > _LARGEST_INTEGER
            ):
                raise LaboratoryError(
                    f"Its column {name!r:.60} holds {cell!r:.60}, which is no number or name."
                )
    return pd.DataFrame(data)
