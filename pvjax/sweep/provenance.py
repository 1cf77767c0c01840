"""Records where a launch came from: its command, its date, and the commits of its code."""

import shlex
import subprocess
import sys
from collections.abc import Iterable
from datetime import UTC, datetime
from pathlib import Path

from pvjax.report.results import Commit, Provenance
from pvjax.version import __version__


def this_launch(user_modules: Iterable[str]) -> Provenance:
    """Describe the running launch.

    Args:
        user_modules: The names of the user's imported modules that the trials run. The git
            repositories that hold them are recorded, and so is that of the current folder.
    """
    folders = [Path.cwd()]
    for name in user_modules:
        if file := getattr(sys.modules.get(name), "__file__", None):
            folders.append(Path(file).parent)
    user_roots = {root for root in map(_repository_root, folders) if root}

    pvjax_root = Path(__file__).resolve().parents[2]
    commits = {root: _commit(root) for root in {pvjax_root, *user_roots}}
    user_commits = {}
    for root in user_roots:
        if commit := commits[root]:
            user_commits[root.name] = commit

    return Provenance(
        date=datetime.now(UTC).isoformat(timespec="seconds"),
        command=shlex.join(sys.orig_argv).encode(errors="replace").decode(),
        version=__version__,
        pvjax=commits[pvjax_root],
        code=user_commits,
    )


def _repository_root(folder: Path) -> Path | None:
    """Find the top of the git repository that holds this folder, if one does."""
    folder = folder.resolve()
    for candidate in (folder, *folder.parents):
        if (candidate / ".git").exists():
            return candidate
    return None


def _commit(root: Path) -> Commit | None:
    """Ask git for the repository's commit, and whether its code has changed since."""
    if not (root / ".git").exists():
        return None
    command = ["git", "--no-optional-locks", "status", "--porcelain=v2", "--branch"]
    try:
        status = subprocess.run(command, cwd=root, capture_output=True, check=True, timeout=10)
    except (OSError, subprocess.SubprocessError):
        return None
    commit_line, *lines = status.stdout.decode(errors="replace").splitlines()
    return Commit(hash=commit_line.split()[-1], dirty=any(map(_is_a_change, lines)))


def _is_a_change(status_line: str) -> bool:
    """Tell whether a line of `git status` shows an edit or new code. A new workdir is neither."""
    if status_line.startswith("?"):  # An untracked file.
        return status_line.endswith((".py", ".toml"))
    return status_line.startswith(("1", "2", "u"))  # A changed, renamed or unmerged file.
