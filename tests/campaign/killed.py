"""Drives a campaign by processes that each die of SIGKILL at the next stage, until one gets through.

Arguments: the folder, the strategy, and the rig's port or the laboratory's folder. It lists the stages in stages.txt.
"""

import os
import signal
import sys
import time
from pathlib import Path

import tank

import pyomoed as oed

folder, strategy, address = Path(sys.argv[1]), sys.argv[2], sys.argv[3]
stages = folder.parent / "stages.txt"
stages.touch()
options = {"strategy": oed.Online()} if strategy == "online" else {}


def reach(stage):
    if stage not in stages.read_text().splitlines():
        with stages.open("a") as stream:
            print(stage, file=stream)
        os.kill(os.getpid(), signal.SIGKILL)


def drive():
    replace, sleep, written = os.replace, time.sleep, [""]

    def replacing(source, target):
        name = "/".join(Path(target).parts[-2:])
        reach(f"before {name}")
        replace(source, target)
        reach(f"after {name}")

    def waiting(seconds):
        reach(f"waiting for {written[0]}")
        sleep(seconds)

    class Watched:
        def run(self, request):
            written[0] = f"{request.round}.{request.part}"
            if address.isdecimal():
                return oed.TcpLaboratory("127.0.0.1", int(address), poll=0.01, timeout=60).run(request)
            return oed.FolderLaboratory(address, poll=0.01, timeout=60).run(request)

    os.replace, time.sleep = replacing, waiting
    tank.campaign(folder, **options).run(Watched())


# The undisturbed campaign, which also loads all that the children will need.
tank.campaign(folder.parent / "undisturbed", **options).run(tank.Counting())
while True:
    if not (child := os.fork()):
        drive()
        os._exit(0)
    if (code := os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])) != -signal.SIGKILL:
        sys.exit(code)
