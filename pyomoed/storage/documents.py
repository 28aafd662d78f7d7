"""`save` and `load`: results as versioned JSON."""

from __future__ import annotations

import json
from typing import Any

from pyomoed.errors import DataError, PyomoedError
from pyomoed.storage.codec import Decoder, Encoder, as_whole
from pyomoed.storage.files import MAX_BYTES, as_path, read_bytes, strict_json, too_deep, write_bytes
from pyomoed.storage.limits import Budget
from pyomoed.typing import FilePath

FORMAT = 2
_LONGEST_CAUSE = 500  # characters. A constructor's message may quote a value of any length from the file.


def to_document(result: Any) -> dict[str, Any]:
    encode = Encoder()
    try:
        content = encode(result)
    except RecursionError:
        raise DataError(f"This cannot be saved: it contains itself, or is {too_deep()}.") from None
    return {"package": "pyomoed", "format": FORMAT, "content": content, "shared": encode.shared}


def from_document(document: Any) -> Any:
    if not isinstance(document, dict) or document.get("package") != "pyomoed":
        raise DataError('It was not written by pyomoed.save, whose files have "package": "pyomoed".')
    version = as_whole(document.get("format"))
    if type(version) is not int or version < 1:
        raise DataError(f"Its format, {version!r:.40}, is no version number.")
    if version > FORMAT:
        raise DataError(
            f"It has format {version!s:.40}, and this version reads up to {FORMAT}. Upgrade pyomoed."
        )
    try:
        return Decoder(document["shared"], Budget(document))(document["content"])
    except RecursionError:
        raise DataError(f"It is {too_deep()}.") from None
    except KeyError as error:
        raise DataError(f"It is damaged: one of its objects lacks the key {error!s:.60}.") from None
    except (LookupError, TypeError, ValueError, AttributeError, ArithmeticError) as error:
        raise DataError(f"It is damaged ({type(error).__name__}: {error!s:.200}).") from None
    except PyomoedError as error:
        cause = str(error)
        raise DataError(cause[:_LONGEST_CAUSE] + "..." * (len(cause) > _LONGEST_CAUSE)) from None


def save(result: object, path: FilePath) -> None:
    """Write an experiment, a dataset or a result as JSON. The file is replaced in one step.

    Nothing is written that `load` would refuse.

    Parameters
    ----------
    result : object
        What to save, or a list or dict of such things. The model is not saved, so `.model` is None after `load`.
    path : FilePath
        The file to write.

    Raises
    ------
    DataError
        Something in it cannot be saved, or the file cannot be written.

    Examples
    --------
    >>> import pyomoed as oed
    >>> run = oed.Experiment(duration=8, inputs={"Q": oed.Steps([0, 2])})
    >>> oed.save(run, "run.json")
    >>> oed.load("run.json") == run
    True
    """
    target = as_path(path, "The second argument of save")
    document = to_document(result)
    try:
        from_document(document)
    except DataError as error:
        raise DataError(f"This cannot be saved, since load would refuse the file. {error}") from None
    content = json.dumps(document, allow_nan=False).encode() + b"\n"
    if len(content) > MAX_BYTES:
        raise DataError(
            f"This would take {len(content) / 1e6:.0f} MB, and load reads up to {MAX_BYTES / 1e6:g} MB."
        )
    write_bytes(target, content)


def load(path: FilePath) -> Any:
    """Read what `save` wrote. No code in a file is ever run.

    A file that stands for far more than it holds is refused, so that memory and time stay in proportion to its size.

    Parameters
    ----------
    path : FilePath
        The file to read.

    Returns
    -------
    object
        What was saved, with every digit.

    Raises
    ------
    DataError
        The file is missing, damaged, over a limit, or of a newer format.
    """
    source = as_path(path, "The argument of load")
    try:
        if not (content := read_bytes(source)):
            raise DataError("It is empty.")
        try:
            document = strict_json(content)
        except UnicodeDecodeError as error:
            raise DataError(
                f"It is not JSON text: byte {error.start + 1} is not valid {error.encoding}. "
                "If it was edited, save it as UTF-8."
            ) from None
        except ValueError as error:
            raise DataError(f"It is not JSON, or it was cut short: {error}.") from None
        return from_document(document)
    except OSError as error:
        raise DataError(f"Cannot load {source}: {error.strerror or error}.") from None
    except DataError as error:
        raise DataError(f"Cannot load {source}. {error}") from None
