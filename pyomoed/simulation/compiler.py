"""Compiling CasADi functions to machine code, where there is a C compiler."""

from __future__ import annotations

import os
import shlex
import shutil


def find_compiler() -> list[str] | None:
    """The command in CC if that is set, or else the first usual compiler on the path."""
    wanted = shlex.split(os.environ.get("CC", ""))
    commands = [wanted] if wanted else [["cc"], ["gcc"], ["clang"]]
    return (
        next((command for command in commands if shutil.which(command[0])), None)
        if os.name == "posix"
        else None
    )
