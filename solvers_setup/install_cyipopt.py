"""Build official cyipopt against the IPOPT inside CasADi's wheel, for the Python that runs this script.

Where that cannot be done, say why and leave pyomoed on CasADi's binding of the same IPOPT.
With --require, fail instead.
"""

from __future__ import annotations

import os
import shlex
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path

import casadi


def cyipopt_imports() -> bool:
    return subprocess.run([sys.executable, "-c", "import cyipopt"], capture_output=True).returncode == 0


def build() -> str | None:
    """Install cyipopt; return the obstacle if there is one."""
    library = Path(casadi.__file__).parent
    headers = library / "include" / "coin-or"
    compiler = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")[0]
    if os.name != "posix":
        return "this script builds only on Linux and macOS"
    if shutil.which(compiler) is None:
        return f"there is no C compiler ({compiler})"
    if not (headers / "IpStdCInterface.h").exists():
        return "this CasADi has no IPOPT headers"

    print("Building cyipopt against CasADi's IPOPT (under a minute) ...", flush=True)
    with tempfile.TemporaryDirectory() as folder:
        # cyipopt asks pkg-config for its flags and splits them at spaces. A stand-in that answers with
        # links in a temporary folder needs no pkg-config, and allows spaces in the environment's path.
        scratch = Path(folder)
        (scratch / "include").symlink_to(headers)
        (scratch / "lib").symlink_to(library)
        stand_in = scratch / "pkg-config"
        stand_in.write_text(f"#!/bin/sh\necho -I{scratch}/include -L{scratch}/lib -lipopt\n")
        stand_in.chmod(0o755)
        environment = {
            **os.environ,
            "PATH": f"{scratch}{os.pathsep}{os.environ.get('PATH', '')}",
            "LDFLAGS": f"{os.environ.get('LDFLAGS', '')} {shlex.quote(f'-Wl,-rpath,{library}')}",
        }
        # A cached wheel would carry the library path of another environment.
        options = ["--no-cache-dir", "--force-reinstall", "--no-deps", "--no-binary", "cyipopt"]
        command = [sys.executable, "-m", "pip", "install", *options, "cyipopt>=1.5"]
        result = subprocess.run(command, env=environment, capture_output=True, text=True)
    if result.returncode != 0:
        return "the build failed:\n" + "\n".join(result.stderr.splitlines()[-15:]) + "\n"
    return None if cyipopt_imports() else "it was built but does not import"


def main() -> int:
    obstacle = None if cyipopt_imports() else build()
    if obstacle is None:
        print("IPOPT binding: cyipopt")
        return 0
    print(f"cyipopt is not installed: {obstacle}. pyomoed goes on with CasADi's binding of IPOPT.")
    return int("--require" in sys.argv)


if __name__ == "__main__":
    sys.exit(main())
