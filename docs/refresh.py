"""Run the code of the manual, and put its output and its pictures into the pages: of all, or of those named.

A `text` block that follows a `python` block, or a `pyomoed example` command, holds what that prints. A picture that
the code saves is kept in `images` if the page shows it from there.
"""

import contextlib
import io
import re
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("**/*.md"))]
BLOCK = re.compile(
    r"^(?P<block>```(?:python\n(?P<code>.*?)|sh\npyomoed example (?P<example>\w+)\n)^```\n)"
    r"(?:\n```text\n(?P<output>.*?)^```\n)?",
    re.M | re.S,
)


def printed(block, namespace):
    """Run a match of `BLOCK`."""
    from pyomoed.cli import main

    with contextlib.redirect_stdout(io.StringIO()) as output:
        if block["example"]:
            assert main(["example", block["example"]]) == 0
        else:
            exec(compile(block["code"], "a block of the manual", "exec"), namespace)
    return "".join(line.rstrip() + "\n" for line in output.getvalue().rstrip().splitlines())


def refresh(page):
    import matplotlib.pyplot as plt
    from PIL import Image

    namespace = {"__name__": "__main__"}

    def with_output(block):
        output = printed(block, namespace)
        return block[0] if block["output"] is None else f"{block['block']}\n```text\n{output}```\n"

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        text = BLOCK.sub(with_output, page.read_text(encoding="utf-8"))
        for picture in Path().glob("*.png"):
            if f"images/{picture.name})" in text:
                Image.open(picture).convert("RGB").quantize().save(
                    ROOT / "docs/images" / picture.name, optimize=True
                )
    page.write_text(text, encoding="utf-8")
    plt.close("all")


if __name__ == "__main__":
    for page in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        print(page.relative_to(ROOT), flush=True)
        refresh(page)
