"""Follow pages of the manual in the current folder: save their files, and run their `sh` blocks.

    python .ci/follow.py docs/tutorial.md [KEY=VALUE ...]

The settings go to every command that trains, so that CI can run them at a tiny size.
"""

import re
import shlex
import subprocess
import sys
from pathlib import Path

page, *settings = sys.argv[1:]
blocks = re.findall(r'(?ms)^```(\w+)(?: title="(.*?)")?\n(.*?)^```', Path(page).read_text("utf-8"))
for language, name, text in blocks:
    if name:
        Path(name).write_text(text, "utf-8")
    for command in text.splitlines() if language == "sh" else ():
        trains = re.match("python -m pvjax.launch|pvjax train", command) and "--dry" not in command
        print("$", command, flush=True)
        subprocess.run(
            shlex.split(command) + ["--set", *settings] * bool(trains and settings), check=True
        )
