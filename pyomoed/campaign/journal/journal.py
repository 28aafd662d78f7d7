"""The folder of a campaign. Every file appears whole or not at all, so the files show how far the campaign got."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from pyomoed.campaign.errors import CampaignError
from pyomoed.data.long_table import read_long_table
from pyomoed.errors import DataError
from pyomoed.presentation import write_table
from pyomoed.storage.documents import load, save
from pyomoed.storage.files import as_path, read_bytes, replacing


class Journal:
    """Reads and writes the files in the folder of a campaign, or of one of its rounds."""

    def __init__(self, folder: Any) -> None:
        self.folder = as_path(folder, "The campaign's folder").absolute()

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Hold a lock of the operating system, which ends with the process that holds it, however that ends."""
        from filelock import FileLock, Timeout

        lock = FileLock(self.folder / "campaign.lock", timeout=0)
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            lock.acquire()
        except Timeout:
            raise CampaignError(
                f"Another process is driving the campaign in {self.folder}. Wait for it or stop it; "
                "result() shows how far it is."
            ) from None
        except OSError as error:
            raise CampaignError(f"Cannot use the folder {self.folder}: {error.strerror or error}.") from None
        try:
            yield
        finally:
            lock.release()

    def of_round(self, number: int) -> Journal:
        """The subfolder of a round."""
        return Journal(self.folder / f"round-{number:03d}")

    def has(self, name: str) -> bool:
        return (self.folder / name).exists()

    def last_round(self) -> int:
        """The highest number of a round that has begun, or 0."""
        names = [path.parent.name.removeprefix("round-") for path in self.folder.glob("round-*/*-*.csv")]
        return max((int(name) for name in names if name.isdecimal()), default=0)

    def read(self, kind: Any, name: str) -> Any:
        """The stored object, which must be of this `kind`."""
        found = load(path := self.folder / name)
        if not isinstance(found, kind):
            raise DataError(f"{path} holds a {type(found).__name__}, which does not belong there.")
        return found

    def _prepared(self, name: str) -> Path:
        with contextlib.suppress(OSError):  # the write will say what is wrong
            self.folder.mkdir(exist_ok=True)
        return self.folder / name

    def write(self, record: Any, name: str) -> None:
        save(record, self._prepared(name))

    def discard(self, name: str) -> None:
        """Delete a decision that was never handed out."""
        (self.folder / name).unlink(missing_ok=True)

    def write_sheet(self, table: pd.DataFrame, name: str) -> None:
        """Write a table for people to read."""
        with replacing(self._prepared(name)) as draft:
            write_table(table, draft)

    def write_data(self, table: pd.DataFrame, name: str) -> None:
        """Write a table that `read_data` restores exactly."""
        with replacing(self._prepared(name)) as draft:
            table.to_csv(draft, index=False)

    def read_data(self, name: str) -> pd.DataFrame:
        """Exactly what `write_data` wrote, even after an editor or a spreadsheet has saved it in its own way."""
        path = self.folder / name
        try:
            return read_long_table(read_bytes(path))
        except OSError as error:
            raise DataError(f"Cannot read the journal's {path}: {error.strerror or error}.") from None
        except DataError as error:
            raise DataError(f"The journal's {path} is damaged: {error}") from None
