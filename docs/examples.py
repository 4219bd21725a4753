"""Runs the manual's examples. As a script, it renews the pictures that they draw."""

import contextlib
import re
import shutil
import subprocess
import tempfile
from pathlib import Path

DOCS = Path(__file__).resolve().parent
BLOCK = re.compile(r'^```(\w+)(?: title="(.+?)")?\n(.*?)^```', re.MULTILINE | re.DOTALL)


def run_examples(page: Path) -> None:
    """In order, and in the working directory. A block with a title is a file for the others."""
    names = {"__name__": "__main__"}
    for language, title, code in BLOCK.findall(page.read_text("utf-8")):
        if title:
            Path(title).write_text(code, encoding="utf-8")
        elif language == "python":
            exec(compile(code, page.name, "exec"), names)
        elif language == "sh":
            for line in code.splitlines():
                done = subprocess.run(line, shell=True, capture_output=True, text=True)
                if done.returncode:
                    raise RuntimeError(f"{line}\n{done.stderr}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for page in DOCS.glob("*.md"):
            if "savefig" in page.read_text("utf-8"):
                run_examples(page)
        for picture in Path().glob("*.png"):
            shutil.copy(picture, DOCS / "images")
