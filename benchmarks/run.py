"""Run the benchmarks in turn and print their Markdown tables: all, or those named, as in `run.py design fit`."""

import os
import platform
import subprocess
import sys
from importlib import metadata
from pathlib import Path

SCRIPTS = {
    path.stem.removeprefix("bench_"): path for path in sorted(Path(__file__).parent.glob("bench_*.py"))
}
PACKAGES = ["pyomo", "casadi", "scipy", "pymoo", "pounce-solver"]


def hardware() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    name = next((line.split(": ")[1] for line in lines if line.startswith("model name")), platform.machine())
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
    versions = ", ".join(f"{package} {metadata.version(package)}" for package in PACKAGES)
    return (
        f"{name}, {os.cpu_count()} cores, {memory:.0f} GiB; Python {platform.python_version()}, {versions}."
    )


def main(names: list[str]) -> int:
    if unknown := set(names) - set(SCRIPTS):
        sys.exit(f"There is no benchmark {', '.join(unknown)}. There are {', '.join(SCRIPTS)}.")
    print(hardware(), flush=True)
    failures = 0
    for name in names or SCRIPTS:
        print(f"\n## {name}\n", flush=True)
        command = [sys.executable, str(SCRIPTS[name])]
        failures += subprocess.call(command, env=os.environ | {"OMP_NUM_THREADS": "1"}) != 0
    return failures


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
