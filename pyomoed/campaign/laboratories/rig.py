"""The reference rig: a server that answers the messages of `TcpLaboratory`."""

from __future__ import annotations

import contextlib
import hashlib
import json
import os
import socketserver
import threading
from typing import Any

from pyomoed.campaign.errors import LaboratoryError
from pyomoed.campaign.laboratories.laboratory import Laboratory, Request
from pyomoed.campaign.laboratories.protocol import MAX_BYTES, PROTOCOL, as_line, columns_of, read_message
from pyomoed.errors import DataError, PyomoedError, whole
from pyomoed.storage.documents import from_document
from pyomoed.storage.files import as_path, patiently, strict_json, write_bytes
from pyomoed.typing import FilePath


class ReferenceRig:
    """Serves any laboratory on 127.0.0.1 for the length of a `with` block, one experiment at a time.

    Each id is written to `folder` before its experiment starts, and its result before that is sent. So no id runs
    twice, even across a restart of the rig.

    Parameters
    ----------
    laboratory : Laboratory
        Carries out the requests.
    folder : FilePath
        Where the rig keeps its orders and results.
    port : int
        The port to listen on. With 0 the system picks a free one, which is then found in `.port`.

    Raises
    ------
    ExperimentError
        The port is outside its range.
    LaboratoryError
        On entering the block, the port cannot be opened.
    """

    host = "127.0.0.1"

    def __init__(self, laboratory: Laboratory, folder: FilePath, *, port: int = 0) -> None:
        self.laboratory, self.folder = laboratory, as_path(folder, "The rig's folder").absolute()
        self.port = whole(port, "port", at_least=0)
        self._records_lock, self._laboratory_lock = threading.Lock(), threading.Lock()
        self._running: set[str] = set()
        self._unwritten: dict[str, bytes] = {}  # the results that the disk has refused, by id

    def __enter__(self) -> ReferenceRig:
        rig = self

        class Handler(socketserver.BaseRequestHandler):
            def handle(self) -> None:
                with contextlib.suppress(OSError):
                    self.request.sendall(as_line(rig._reply(self.request)))

        class Server(socketserver.ThreadingTCPServer):
            allow_reuse_address, daemon_threads = os.name != "nt", True

        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            self._server = Server((self.host, self.port), Handler)
        except (OSError, OverflowError) as error:
            raise LaboratoryError(f"The rig cannot start on port {self.port}: {error}.") from None
        self.port = self._server.server_address[1]
        threading.Thread(target=self._server.serve_forever, args=(0.05,), daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self._server.shutdown()
        self._server.server_close()

    def _reply(self, connection: Any) -> dict[str, Any]:
        message: dict[str, Any] = {}
        try:
            message = read_message(connection, 30.0, MAX_BYTES)
            known = message.get("protocol") == PROTOCOL and message.get("type") in ("run", "fetch")
            if not known or not isinstance(message.get("id"), str):
                raise LaboratoryError(
                    f'Expected "protocol": {PROTOCOL}, "type": "run" or "fetch", and an "id".'
                )
            with self._records_lock:
                return {"id": message["id"], **self._status(message)}
        except PyomoedError as error:
            return {"id": message.get("id"), "status": "failed", "message": str(error)}

    def _status(self, message: dict[str, Any]) -> dict[str, Any]:
        """The reply about an id. A "run" message with a new id also starts its experiment."""
        identity = message["id"]
        name = hashlib.sha256(identity.encode(errors="replace")).hexdigest()[:32]
        order, result = self.folder / f"{name}.order.json", self.folder / f"{name}.result.json"
        if message["type"] == "run":
            if not order.exists():
                request = from_document(message.get("request"))
                if not isinstance(request, Request) or request.id != identity:
                    raise LaboratoryError('"request" does not hold the Request with this id.')
                write_bytes(order, as_line(message))
                self._running.add(identity)
                threading.Thread(target=self._carry_out, args=(request, result), daemon=True).start()
            elif json.loads(patiently(order.read_bytes)).get("actions") != message.get("actions"):
                raise LaboratoryError("This id was used before, for another experiment.")
        if identity in self._running:
            return {"status": "running"}
        if identity in self._unwritten:
            return strict_json(self._unwritten[identity])
        if result.exists():
            return strict_json(patiently(result.read_bytes))
        if order.exists():
            raise LaboratoryError("The rig stopped during this experiment, and will not run it again.")
        return {"status": "unknown"}

    def _carry_out(self, request: Request, result: Any) -> None:
        try:
            with self._laboratory_lock:
                line = as_line({"status": "done", "data": columns_of(self.laboratory.run(request))})
        except Exception as error:  # whatever the laboratory raises is the campaign's to hear
            line = as_line({"status": "failed", "message": f"{type(error).__name__}: {error}"})
        with self._records_lock:
            self._running.discard(request.id)
            try:
                write_bytes(result, line)
            except DataError:
                self._unwritten[request.id] = line
