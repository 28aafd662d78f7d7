"""Reads changed and generated files under a cap on memory and time. It needs Linux.

    python tests/storage/fuzz.py --first 0 --count 20000

Each seed gives one document, or one changed file of a campaign's journal, which is then resumed. That must succeed or
raise a short error of the package. A loaded result is also printed, hashed and compared, which may fail for a damaged
one but must keep within the caps. Each case prints a line of JSON, and the exit status is 1 if any was a fault.
"""

import argparse
import contextlib
import json
import random
import resource
import shutil
import signal
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

TESTS = Path(__file__).parents[1]
sys.path += [str(TESTS), str(TESTS / "campaign")]

import mutations  # noqa: E402
import oversized  # noqa: E402
import tank  # noqa: E402

import pyomoed as oed  # noqa: E402
from pyomoed.campaign.journal.journal import Journal  # noqa: E402

SPARE_BYTES = 400_000_000  # beyond what the imports take
LONGEST_MESSAGE = 1000
STORED = [path.read_text() for path in sorted(TESTS.glob("campaign/format_*/**/*.json"))]
JOURNAL = TESTS / "campaign" / "format_2" / "journal"
OFFLINE = ["campaign.json", "round-001/round.json", "round-002/plan.json"]
ONLINE = ["round-001/plan.json", "round-001/move-003.json"]


class OutOfTime(BaseException):
    """No handler for `Exception` can swallow it."""


def load(text, folder):
    (path := folder / "case.json").write_text(text)
    result = oed.load(path)
    for use in (repr, hash, lambda first: first == oed.load(path)):
        try:
            use(result[0] if isinstance(result, list) and len(result) == 1 else result)
        except MemoryError:
            raise
        except Exception:
            continue


def read_data(text, folder):
    (folder / "data.csv").write_bytes(text.encode())
    Journal(folder).read_data("data.csv")


def resume(name, text, folder):
    """Ask for the open request of the stored journal, with `text` in one of its files."""
    journal = shutil.copytree(JOURNAL, folder / "journal")
    if name in ONLINE:
        shutil.rmtree(journal / "round-002")
        for finished in ("round.json", "data-003.csv"):
            (journal / "round-001" / finished).unlink()
    (journal / name).write_text(text)
    campaign = tank.campaign(journal)
    campaign.result()
    campaign.ask()


def fuzzed(seed):
    """How to read a seed's text, and the text."""
    rng = random.Random(seed)
    if (chance := rng.random()) < 0.1:
        return read_data, mutations.csv_text(rng, (JOURNAL / "round-001/data-001.csv").read_text())
    if chance < 0.35:
        name = rng.choice(OFFLINE + ONLINE)
        return partial(resume, name), mutations.document_text(rng, (JOURNAL / name).read_text())
    return load, mutations.document_text(rng, rng.choice(STORED) if chance < 0.7 else None)


def attempt(case, read, text, seconds):
    begin, result, message = time.process_time(), "loaded", ""
    with tempfile.TemporaryDirectory() as folder:
        signal.setitimer(signal.ITIMER_PROF, seconds)
        try:
            read(text, Path(folder))
        except oed.PyomoedError as error:
            # A resumed campaign may quote a name from its journal once.
            longest = LONGEST_MESSAGE + len(text) * isinstance(read, partial)
            result, message = "refused" if len(str(error)) < longest else "fault", str(error)
        except (Exception, OutOfTime) as error:
            result, message = "fault", repr(error)
        signal.setitimer(signal.ITIMER_PROF, 0)
    facts = {"case": case, "result": result, "bytes": len(text), "message": message[:LONGEST_MESSAGE]}
    print(json.dumps({**facts, "seconds": round(time.process_time() - begin, 3)}), flush=True)
    return result


def interrupt(*_):
    raise OutOfTime


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=1000, help="how many seeds")
    parser.add_argument("--seconds", type=float, default=10, help="of processor time for one case")
    parser.add_argument("--known", action="store_true", help="also load the cases of oversized.py")
    options = parser.parse_args()
    known = oversized.cases() if options.known else {}
    warnings.simplefilter("ignore")
    signal.signal(signal.SIGPROF, interrupt)
    cap = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize() + SPARE_BYTES
    with contextlib.suppress(ValueError):  # a lower cap is in force already
        resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
    seeds = range(options.first, options.first + options.count)
    results = [attempt(name, load, text, options.seconds) for name, (text, _) in known.items()]
    results += [attempt(seed, *fuzzed(seed), options.seconds) for seed in seeds]
    return int("fault" in results)


if __name__ == "__main__":
    sys.exit(main())
