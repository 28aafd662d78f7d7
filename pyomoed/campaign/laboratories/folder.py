"""A laboratory that receives run sheets and returns data as files in a folder."""

from __future__ import annotations

import os
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from pyomoed.campaign.errors import LaboratoryError
from pyomoed.campaign.laboratories.laboratory import Laboratory, Request
from pyomoed.data.table import read_table
from pyomoed.docstrings import explained_as_in
from pyomoed.errors import DataError, ExperimentError, finite, listing, warn
from pyomoed.storage.files import FileHeld, as_path, patiently, sync_folder, write_bytes
from pyomoed.typing import FilePath

# Windows and macOS hide the extension that a program adds, so a name that looks right may have one more.
_EXTENSIONS = (".csv", ".tsv", ".txt", ".xlsx")
_ENDINGS = {f".data{shown}{hidden}" for shown in _EXTENSIONS for hidden in ("", shown, ".txt")}
_DONE = (".done", ".done.txt", ".done.rtf")


class _Blocked(Exception):
    """Another program holds a file, and is likely to let go of it."""


class FolderLaboratory:
    """Writes `<id>.sheet.csv` into `folder`, and waits for `<id>.data.csv` (or .tsv, .txt, .xlsx) and `<id>.done`.

    The data file is read only once the `.done` file exists, so it may be written bit by bit. While another program
    keeps a file locked, the laboratory warns once and goes on waiting.

    Parameters
    ----------
    folder : FilePath
        The folder that the campaign shares with the laboratory.
    timeout : float, optional
        How many seconds to wait for the data of one request. By default it waits for ever.
    poll : float
        The seconds between two looks into the folder.
    read_options : dict, optional
        Keywords of `read_table`, for the data files.

    Raises
    ------
    ExperimentError
        A time is outside its range, or `read_table` lacks one of the `read_options`.
    """

    def __init__(
        self,
        folder: FilePath,
        *,
        timeout: float | None = None,
        poll: float = 1.0,
        read_options: Mapping[str, Any] | None = None,
    ) -> None:
        self.folder = as_path(folder, "The laboratory's folder").absolute()
        self.timeout = None if timeout is None else finite(timeout, "timeout", at_least=0)
        self.poll, self.read_options = finite(poll, "poll", above=0), dict(read_options or {})
        if unknown := set(self.read_options) - set(read_table.__kwdefaults__ or ()):
            raise ExperimentError(f"read_table has no option {listing(sorted(unknown))}.")

    @explained_as_in(Laboratory.run)
    def run(self, request: Request) -> pd.DataFrame:
        """Write the run sheet, unless it was written before, and wait for the data.

        Returns
        -------
        DataFrame
            The table in the data file.

        Raises
        ------
        LaboratoryError
            No result came within the `timeout`, or the folder cannot be used.
        DataError
            The data file cannot be read without guessing.
        """
        began, sent, warned = time.monotonic(), False, False
        while True:
            obstacle = f"It needs {request.id}.data.csv and then {request.id}.done in {self.folder}."
            try:
                if not sent:
                    self._send(request)
                    sent = True
                if (table := self._collect(request)) is not None:
                    return table
            except _Blocked as error:
                obstacle = str(error)
                if not warned:
                    warn(f"{obstacle} The campaign waits for that.")
                warned = True
            except OSError as error:
                raise LaboratoryError(
                    f"Cannot use the folder {self.folder}: {error.strerror or error}."
                ) from None
            if self.timeout is not None and time.monotonic() - began >= self.timeout:
                raise LaboratoryError(
                    f"No result after {self.timeout:g} s. {obstacle} Run the campaign again to go on waiting."
                )
            time.sleep(self.poll)

    def _send(self, request: Request) -> None:
        """The sheet appears exactly once, even if the laboratory takes it away and this process is killed."""
        private = self.folder / ".sent"
        private.mkdir(parents=True, exist_ok=True)
        staged, receipt = private / f"{request.id}.csv", private / request.id
        if not receipt.exists():
            request.save_schedule(staged)
            write_bytes(receipt, b"")
        if staged.exists():
            sheet = self.folder / f"{request.id}.sheet.csv"
            try:
                patiently(lambda: os.replace(staged, sheet))
            except FileHeld as error:
                raise _Blocked(f"Cannot write {sheet}: {error.strerror}.") from None
            sync_folder(self.folder)

    def _collect(self, request: Request) -> pd.DataFrame | None:
        """The data of the request, or None while they are missing or still being written."""
        stem = request.id.lower()
        files = [
            (p.name[len(stem) :].lower(), p) for p in self.folder.iterdir() if p.name.lower().startswith(stem)
        ]
        if not any(end in _DONE for end, _ in files):
            return None
        if not request.experiment.measurements:
            return pd.DataFrame()
        paths = sorted(path for end, path in files if end in _ENDINGS)
        if len(paths) > 1:
            raise LaboratoryError(f"{listing(path.name for path in paths)} are all there. Keep only one.")
        if not paths:
            return None
        # A synchronised drive may deliver the .done file first, so the data must also be at rest.
        before = _state(paths[0])
        time.sleep(self.poll)
        try:
            table = read_table(paths[0], **self.read_options)
        except DataError as error:
            if isinstance(error.__cause__, FileHeld):
                raise _Blocked(str(error)) from None
            if _state(paths[0]) != before or isinstance(error.__cause__, FileNotFoundError):
                return None
            raise DataError(
                f"{error} Correct the file or read_options, and run the campaign again."
            ) from None
        return table if _state(paths[0]) == before else None


def _state(path: Path) -> tuple[int, int] | None:
    """The size and the time of the last change. Excel saves by renaming, so a file can be gone for a moment."""
    try:
        found = patiently(path.stat)
    except (FileNotFoundError, FileHeld):
        return None
    return found.st_size, found.st_mtime_ns
