"""Where a launch came from: its command, its date, and the commits of the code that it ran."""

import contextlib
import shlex
import subprocess
import sys
from collections.abc import Iterable
from datetime import UTC, datetime
from pathlib import Path

from pvjax.report.results import Commit, Provenance
from pvjax.version import __version__


def this_launch(modules: Iterable[str]) -> Provenance:
    """The user's code is that of the current folder, and of these modules."""
    files = filter(None, (getattr(sys.modules.get(name), "__file__", None) for name in modules))
    roots = {_repository(folder) for folder in (Path.cwd(), *(Path(f).parent for f in files))}
    ours = Path(__file__).resolve().parents[2]
    commits = {root: _commit(root) for root in {ours, *roots} if root}
    return Provenance(
        date=datetime.now(UTC).isoformat(timespec="seconds"),
        command=shlex.join(sys.orig_argv).encode(errors="replace").decode(),
        version=__version__,
        pvjax=commits[ours],
        code={root.name: commit for root in roots if root and (commit := commits[root])},
    )


def _repository(folder: Path) -> Path | None:
    folder = folder.resolve()
    return next((root for root in (folder, *folder.parents) if (root / ".git").exists()), None)


def _commit(root: Path) -> Commit | None:
    """Of untracked files, only code and experiments make it dirty: a workdir does not."""
    if not (root / ".git").exists():
        return None
    command = ["git", "--no-optional-locks", "status", "--porcelain=v2", "--branch"]
    with contextlib.suppress(OSError, subprocess.SubprocessError):
        said = subprocess.run(command, cwd=root, capture_output=True, check=True, timeout=10).stdout
        head, *lines = said.decode(errors="replace").splitlines()
        dirty = any(x[0] in "12u" or (x[0] == "?" and x.endswith((".py", ".toml"))) for x in lines)
        return Commit(hash=head.split()[-1], dirty=dirty)
    return None
