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
from pyomoed.errors import DataError, ExperimentError, finite, listing
from pyomoed.presentation import write_table
from pyomoed.storage.files import as_path, replacing, sync_folder, write_bytes
from pyomoed.typing import FilePath

_ENDINGS = (".data.csv", ".data.tsv", ".data.txt", ".data.xlsx")


class FolderLaboratory:
    """Writes `<id>.sheet.csv` into `folder`, and waits for `<id>.data.csv` (or .tsv, .txt, .xlsx) and `<id>.done`.

    The data file is read only once the `.done` file exists, so it may be written bit by bit.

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
        """
        began = time.monotonic()
        try:
            self._send(request)
            while (table := self._collect(request)) is None:
                if self.timeout is not None and time.monotonic() - began >= self.timeout:
                    raise LaboratoryError(
                        f"No result after {self.timeout:g} s. It needs {request.id}.data.csv and then "
                        f"{request.id}.done in {self.folder}. Run the campaign again to go on waiting."
                    )
                time.sleep(self.poll)
        except OSError as error:
            raise LaboratoryError(
                f"Cannot use the folder {self.folder}: {error.strerror or error}."
            ) from None
        return table

    def _send(self, request: Request) -> None:
        """The sheet appears exactly once, even if the laboratory takes it away and this process is killed."""
        private = self.folder / ".sent"
        private.mkdir(parents=True, exist_ok=True)
        staged, receipt = private / f"{request.id}.csv", private / request.id
        if not receipt.exists():
            with replacing(staged) as draft:
                write_table(request.sheet, draft)
            write_bytes(receipt, b"")
        if staged.exists():
            os.replace(staged, self.folder / f"{request.id}.sheet.csv")
            sync_folder(self.folder)

    def _collect(self, request: Request) -> pd.DataFrame | None:
        """The data of the request, or None while they are missing or still being written."""
        stem = request.id.lower()
        files = [
            (p.name[len(stem) :].lower(), p) for p in self.folder.iterdir() if p.name.lower().startswith(stem)
        ]
        if not any(end in (".done", ".done.txt") for end, _ in files):  # Windows hides the .txt that it adds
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
            if _state(paths[0]) != before:
                return None
            raise DataError(
                f"{error} Correct the file or read_options, and run the campaign again."
            ) from None
        return table if _state(paths[0]) == before else None


def _state(path: Path) -> tuple[int, int]:
    found = path.stat()
    return found.st_size, found.st_mtime_ns
