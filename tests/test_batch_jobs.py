"""The scripts in launch/, against stand-ins for gcloud, kubectl, Slurm and the sweep itself."""

import json
import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import kubernetes_validate
import pytest

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the hosts' scripts need Linux")

LAUNCH = Path(__file__).parents[1] / "launch"
AWKWARD = ["--set", 'note=it\'s "$HOME" $(HOME) $$ `date`; 裂纹 *\nEND\n\\', "--only", "a b", ""]
SWEEP = ["--exp=fusion_ratio", "--scale=paper", "--workdir=gs://bucket/my run", *AWKWARD]
WHEEL = "pvjax-1-py3-none-any.whl"
FLAGS = {
    "slurm": ["--shards=3", "--sbatch=--gpus=1"],
    "gke": ["--shards=3", "--image=pvjax:1", "--gpu=nvidia-l4"],
    "tpu": shlex.split(
        "--project=p --zone=z --accelerator-type=v6e-8 --runtime-version=r --poll=0 "
        f"--wheel={WHEEL}"
    ),
}

# Records its call, then gives the next of its planned answers: text to print, or an exit code.
STAND_IN = """
import json, os, shutil, signal, subprocess, sys
from pathlib import Path

root, tool, words = Path(os.environ["STAND_INS"]), Path(sys.argv[0]).name, sys.argv[1:]
name = words[3] if tool == "gcloud" else tool
with (root / "calls").open("a") as calls:
    print(json.dumps([name, words, sys.stdin.read() if tool == "kubectl" else ""]), file=calls)
plan = json.loads((root / "plan").read_text())
answer = plan[name].pop(0) if plan.get(name) else "ACTIVE" if name == "describe" else 0
(root / "plan").write_text(json.dumps(plan))
host = root / "host"
if answer == "run until stopped":
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])
    print("running", flush=True)
    sys.exit(143 if signal.sigtimedwait([signal.SIGTERM], 60) else 99)
elif isinstance(answer, str):
    print(answer)
elif answer:
    sys.exit(answer)
elif name == "create":
    shutil.rmtree(host, ignore_errors=True)
    for path in ("tools/bin/uv", "venv/bin/python"):
        (host / path).parent.mkdir(parents=True)
        (host / path).symlink_to(root / "bin" / "python")
elif name == "scp":
    for file in words[4:7]:
        shutil.copy(file, host)
elif name == "ssh":
    command = next(word for word in words if word.startswith("--command=")).partition("=")[2]
    sys.exit(subprocess.run(["sh", "-c", command], cwd=host).returncode)
"""


class Cloud:
    """A copy of launch/, with the stand-ins first on PATH."""

    def __init__(self, root):
        self.root = root
        self.env = os.environ | {
            "PATH": f"{root / 'bin'}{os.pathsep}{os.environ['PATH']}",
            "STAND_INS": str(root),
            "SLURM_ARRAY_JOB_ID": "77",
            "SLURM_ARRAY_TASK_ID": "2",
        }
        shutil.copytree(LAUNCH, root / "launch")
        (root / "bin").mkdir()
        for tool in ("gcloud", "kubectl", "sbatch", "scontrol", "python", "python3"):
            (root / "bin" / tool).write_text(f"#!{sys.executable} -IS\n{STAND_IN}")
            (root / "bin" / tool).chmod(0o755)
        for name in ("calls", "constraints.txt", WHEEL):
            (root / name).touch()
        self.plan()

    def plan(self, **answers):
        (self.root / "plan").write_text(json.dumps(answers))

    def start(self, *command):
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        return subprocess.Popen(command, cwd=self.root, env=self.env, **pipes)

    def run(self, *command):
        return subprocess.run(command, cwd=self.root, env=self.env, capture_output=True, text=True)

    def command(self, script, *more):
        return [sys.executable, "-S", f"launch/{script}.py", *FLAGS[script], *SWEEP, *more]

    def submit(self, script, *more):
        return self.run(*self.command(script, *more))

    def calls(self, *names):
        calls = map(json.loads, (self.root / "calls").read_text().splitlines())
        return [call for call in calls if not names or call[0] in names]

    def order(self, *names):
        return " ".join(call[0] for call in self.calls(*names))


@pytest.fixture
def cloud(tmp_path):
    return Cloud(tmp_path)


def test_shell_scripts_pass_shellcheck():
    shellcheck = shutil.which("shellcheck", path=Path(sys.executable).parent) or "shellcheck"
    check = subprocess.run([shellcheck, *LAUNCH.glob("*.sh")], capture_output=True, text=True)
    assert check.returncode == 0, check.stdout


@pytest.mark.parametrize("script", FLAGS)
def test_print_runs_nothing_and_shows_what_would_run(cloud, script):
    printed = cloud.submit(script, "--print").stdout
    assert cloud.calls() == []
    cloud.run("sh", "-c", printed)
    by_hand = [(name, words, stdin.strip()) for name, words, stdin in cloud.calls()]
    assert cloud.submit(script).returncode == 0
    assert by_hand == [tuple(call) for call in cloud.calls()[len(by_hand) :]]


@pytest.mark.parametrize(
    ("script", "flag", "remedy"),
    [
        ("tpu", "--workdir=runs/a", "gs://"),
        ("tpu", "--wheel=gone.whl", "pip wheel"),
        ("tpu", "--exp=mine.toml", "experiments/"),
        ("gke", "--data=photos/roof", "bucket"),
        ("gke", "--name=My_Job", "lower-case"),
        ("gke", "--topology=2x2x2", "tpu.py"),
        ("slurm", "--shard=0/2", "leave out --shard"),
        ("slurm", "--shards=0", "1 or more"),
    ],
)
def test_bad_usage_is_refused_before_anything_is_requested(cloud, script, flag, remedy):
    result = cloud.submit(script, flag)
    assert (result.returncode, cloud.calls()) == (2, [])
    assert remedy in result.stderr.splitlines()[-1]


def test_tpu_asks_again_after_preemption_and_keeps_arguments_as_text(cloud):
    cloud.plan(describe=["WAITING_FOR_RESOURCES", 1, "ACTIVE"], python=[143, 0], delete=[1])
    assert cloud.submit("tpu").returncode == 0
    order = cloud.order("create", "python", "delete")
    assert order == "create python delete delete create python delete"
    assert "--spot" in cloud.calls("create")[0][1]
    assert f"./{WHEEL}[tpu]" in cloud.calls("uv")[1][1]
    for _, words, _ in cloud.calls("python"):
        assert words == ["-u", "-m", "pvjax.launch", *SWEEP, "--distributed"]


@pytest.mark.parametrize(
    ("plan", "code", "order"),
    [
        ({"python": [1]}, 1, "create delete"),
        ({"python": [2]}, 2, "create delete"),
        ({"uv": [1]}, 2, "create delete"),
        ({"describe": ["FAILED"]}, 1, "create delete"),
        ({"create": [1]}, 1, "create"),
        ({"ssh": [1]}, 0, "create delete create delete"),
        ({"python": [1], "describe": ["ACTIVE", "SUSPENDING"]}, 0, "create delete create delete"),
        ({"describe": ["SUSPENDED"] * 2}, 143, "create delete create delete"),
    ],
    ids=str,
)
def test_tpu_retries_only_a_lost_slice_and_deletes_only_its_own(cloud, plan, code, order):
    cloud.plan(**plan)
    assert cloud.submit("tpu", "--attempts=2").returncode == code
    assert cloud.order("create", "delete") == order


def test_tpu_reconnection_does_not_start_a_second_sweep(cloud):
    cloud.plan(python=[1])
    cloud.submit("tpu")
    assert cloud.run("gcloud", *cloud.calls("ssh")[0][1]).returncode == 101
    assert len(cloud.calls("python")) == 1


def test_tpu_slice_is_deleted_when_the_script_is_stopped(cloud):
    cloud.plan(ssh=["run until stopped"])
    with cloud.start(*cloud.command("tpu")) as script:
        assert script.stdout.readline() == "running\n"
        script.terminate()
        assert script.wait() == 143
    assert cloud.order("create", "delete") == "create delete"


@pytest.mark.parametrize(
    ("device", "limits"),
    [
        (["--gpu=nvidia-l4", "--gpus=2"], {"nvidia.com/gpu": "2"}),
        (["--tpu=tpu-v6e-slice", "--topology=2x4"], {"google.com/tpu": "8"}),
    ],
)
def test_gke_job_fits_the_schema_and_keeps_arguments_as_text(cloud, device, limits):
    cloud.run(sys.executable, "launch/gke.py", "--image=pvjax:1", "--shards=3", *device, *SWEEP)
    job = json.loads(cloud.calls("kubectl")[0][2])
    kubernetes_validate.validate(job, "1.33", strict=True)
    (container,) = job["spec"]["template"]["spec"]["containers"]
    assert (job["spec"]["completions"], container["resources"]["limits"]) == (3, limits)

    def expand(word):  # As the kubelet does: $$ is a dollar, and $(NAME) a variable.
        values = {"$$": "$", "$(JOB_COMPLETION_INDEX)": "2", "$(HOME)": "/root"}
        return re.sub(r"\$\$|\$\(\w+\)", lambda found: values[found[0]], word)

    assert [expand(word) for word in container["args"]] == [*SWEEP, "--shard", "2/3"]


def slurm_task(cloud):
    """The command that sbatch was given, with the stand-in as its Python."""
    cloud.submit("slurm")
    words = cloud.calls("sbatch")[0][1]
    assert {"--array=0-2", "--gpus=1", "--signal=B:USR1@90"} <= set(words)
    start = next(i for i, word in enumerate(words) if word.endswith("slurm_task.sh"))
    return ["python" if word == sys.executable else word for word in words[start:]]


@pytest.mark.parametrize("code", [0, 1, 2])
def test_slurm_task_runs_its_shard_and_passes_the_code_on(cloud, code):
    cloud.plan(python=[code])
    assert cloud.run(*slurm_task(cloud)).returncode == code
    assert cloud.calls("python")[0][1] == ["-m", "pvjax.launch", *SWEEP, "--shard", "2/3"]
    assert cloud.calls("scontrol") == []


@pytest.mark.parametrize(
    ("stop", "requeued"), [("SIGUSR1", [["requeue", "77_2"]]), ("SIGTERM", [])]
)
def test_slurm_task_requeues_at_the_time_limit_but_not_when_cancelled(cloud, stop, requeued):
    cloud.plan(python=["run until stopped"])
    with cloud.start(*slurm_task(cloud)) as task:
        assert task.stdout.readline() == "running\n"
        task.send_signal(signal.Signals[stop])
        assert task.wait() == 143
    assert [words for _, words, _ in cloud.calls("scontrol")] == requeued
