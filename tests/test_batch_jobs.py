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
TOOLS = "gcloud kubectl sbatch scontrol python python3 sleep ssh-add ssh-keygen"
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
if name == "python":
    (root / "platforms").write_text(os.environ.get("JAX_PLATFORMS", ""))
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
    for file in map(Path, words[4 : words.index("--worker=all") - 1]):
        if file.is_dir():
            shutil.copytree(file, host / file.name, dirs_exist_ok=True)
        else:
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
        for name in ("JAX_PLATFORMS", "TPU_LIBRARY_PATH", "SSH_AUTH_SOCK", "PYTHONPATH"):
            self.env.pop(name, None)
        shutil.copytree(LAUNCH, root / "launch")
        (root / "bin").mkdir()
        for tool in TOOLS.split():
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
        ("tpu", "--package=gone.py", "not a wheel"),
        ("gke", "--data=photos/roof", "bucket"),
        ("gke", "--name=My_Job", "lower-case"),
        ("gke", "--topology=2x2x2", "tpu.py"),
        ("slurm", "--shard=0/2", "leave out --shard"),
        ("slurm", "--target=a100", "a100-N"),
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
        ({"uv": [1]}, 0, "create delete"),
        ({"uv": [1] * 4}, 0, "create delete create delete"),
        ({"python": [75]}, 0, "create delete create delete"),
        ({"describe": ["FAILED"]}, 1, "create delete"),
        ({"create": [1]}, 1, "create"),
        ({"ssh": [1]}, 0, "create delete"),
        ({"ssh": [1], "describe": ["ACTIVE", "SUSPENDED"]}, 0, "create delete create delete"),
        ({"scp": ["exit 0, but nothing was copied"]}, 0, "create delete"),
        ({"ssh": ["exit 0, but no node was reached"] * 5}, 1, "create delete"),
        ({"scp": [1] * 5}, 1, "create delete"),
        ({"python": [1], "describe": ["ACTIVE", "SUSPENDING"]}, 0, "create delete create delete"),
        ({"describe": ["SUSPENDED"] * 2}, 143, "create delete create delete"),
    ],
    ids=str,
)
def test_tpu_retries_only_a_lost_slice_and_deletes_only_its_own(cloud, plan, code, order):
    cloud.plan(**plan)
    assert cloud.submit("tpu", "--attempts=2").returncode == code
    assert cloud.order("create", "delete") == order


def test_tpu_stops_paying_for_a_sweep_that_keeps_crashing(cloud):
    cloud.plan(python=[134] * 20)
    assert cloud.submit("tpu").returncode == 75
    assert cloud.order("create") == "create create create"


def test_tpu_success_needs_every_host(cloud):
    """One host says 0 and the other is lost: the script connects again, and hears 1."""
    (cloud.root / "bin/gcloud").rename(cloud.root / "gcloud")
    (cloud.root / "bin/gcloud").write_text(
        '#!/bin/sh\nif [ "$4" = ssh ] && mkdir once; then\n'
        'echo "pvjax host: the sweep ended with code 0."; exit 255; fi\nexec ./gcloud "$@"'
    )
    (cloud.root / "bin/gcloud").chmod(0o755)
    cloud.plan(python=[1])
    assert cloud.submit("tpu").returncode == 1


@pytest.mark.parametrize(
    ("agent", "code"), [("256 SHA256:ours", 0), ("256 SHA256:else", 2), (1, 2)]
)
def test_several_hosts_need_the_key_in_the_agent_before_any_request(cloud, agent, code):
    cloud.plan(**{"ssh-keygen": ["256 SHA256:ours me"], "ssh-add": [agent]})
    result = cloud.submit("tpu", "--accelerator-type=v6e-16")
    assert (result.returncode, bool(cloud.calls("create"))) == (code, not code)
    assert ("ssh-add" in result.stderr) == bool(code)


def test_tpu_hosts_get_the_users_packages_and_must_find_their_chips(cloud):
    (cloud.root / "mine").mkdir()
    for name in ("mine/nets.py", "extra-1-py3-none-any.whl"):
        (cloud.root / name).touch()
    cloud.submit("tpu", "--package=mine/", "--package=extra-1-py3-none-any.whl")
    assert (cloud.root / "host/mine/nets.py").exists()
    assert cloud.calls("uv")[1][1][-1] == "./extra-1-py3-none-any.whl"
    assert (cloud.root / "platforms").read_text() == "tpu,cpu"


def dry_run_stand_in(cloud, rows, code=0):
    """A pvjax beside the scripts, which notes its arguments and prints these rows."""
    (cloud.root / "fake/pvjax").mkdir(parents=True)
    real = str(LAUNCH.parent / "pvjax")
    (cloud.root / "fake/pvjax/__init__.py").write_text(f"__path__.append({real!r})")
    (cloud.root / "fake/pvjax/launch.py").write_text(
        f"import sys; print(*sys.argv[-2:], file=sys.stderr); print({json.dumps(rows)!r}); "
        f"sys.exit({code})"
    )
    cloud.env["PYTHONPATH"] = str(cloud.root / "fake")


@pytest.mark.parametrize("script", FLAGS)
def test_a_plan_that_fails_its_dry_run_is_not_submitted(cloud, script):
    dry_run_stand_in(cloud, [], code=2)
    assert (cloud.submit(script).returncode, cloud.calls()) == (2, [])
    assert cloud.submit(script, "--check=none").returncode == 0


@pytest.mark.parametrize(
    ("row", "words"),
    [
        ({"name": "big", "model": "vit_l16", "fits": False}, "big would not fit a chip of v6e-8"),
        ({"name": "own", "imports": "mine.nets", "fits": True}, "--package"),
    ],
)
def test_a_plan_that_does_not_suit_the_slice_is_not_submitted(cloud, row, words):
    dry_run_stand_in(cloud, [row])
    result = cloud.submit("tpu")
    assert (result.returncode, cloud.calls()) == (2, [])
    assert words in result.stderr and "--target=v6e-8" in result.stderr


@pytest.mark.parametrize(
    ("script", "flags", "target"),
    [
        ("gke", [], "l4-1"),
        ("gke", ["--gpu=nvidia-tesla-a100", "--gpus=8"], "a100-8"),
        ("slurm", ["--sbatch=--gres=gpu:a100_80gb:2"], "a100-80gb-2"),
        ("slurm", ["--sbatch=--gpus-per-node=a100:4", "--target=h100-4"], "h100-4"),
    ],
)
def test_gpu_jobs_are_checked_with_the_cuda_compiler_if_it_is_there(cloud, script, flags, target):
    dry_run_stand_in(cloud, [{"name": "big", "model": "vit_l16", "fits": False}])
    assert f"--target={target} --no-compile" in cloud.submit(script, *flags).stderr
    (plugin := cloud.root / "fake/jax_cuda12_pjrt-1.dist-info").mkdir()
    (plugin / "METADATA").write_text("Name: jax-cuda12-pjrt")
    (plugin / "entry_points.txt").write_text("[jax_plugins]\nxla_cuda12 = jax_plugins.xla_cuda12")
    result = cloud.submit(script, *flags)
    assert f"--target={target}\n" in result.stderr and "big would not fit" in result.stderr
    assert (result.returncode, cloud.calls()) == (2, [])


def test_tpu_does_not_wait_for_the_other_hosts_after_bad_input(cloud):
    (cloud.root / "bin/gcloud").rename(cloud.root / "gcloud")
    (cloud.root / "bin/gcloud").write_text(
        '#!/bin/sh\nif [ "$4" = ssh ]; then echo "pvjax host: the sweep ended with code 2."\n'
        'exec tail -f /dev/null; fi\nexec ./gcloud "$@"'
    )
    (cloud.root / "bin/gcloud").chmod(0o755)
    assert cloud.run("timeout", "60", *cloud.command("tpu")).returncode == 2
    assert cloud.order("create", "delete") == "create delete"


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
    ("device", "limits", "cpu", "memory"),
    [
        (["--gpu=nvidia-l4", "--gpus=2"], {"nvidia.com/gpu": "2"}, "6", "20Gi"),
        (
            ["--tpu=tpu-v6e-slice", "--topology=2x4", "--cpus=9"],
            {"google.com/tpu": "8"},
            "9",
            "80Gi",
        ),
    ],
)
def test_gke_job_fits_the_schema_and_keeps_arguments_as_text(cloud, device, limits, cpu, memory):
    cloud.run(
        sys.executable, "-S", "launch/gke.py", "--image=pvjax:1", "--shards=3", *device, *SWEEP
    )
    job = json.loads(cloud.calls("kubectl")[0][2])
    kubernetes_validate.validate(job, "1.33", strict=True)
    (container,) = job["spec"]["template"]["spec"]["containers"]
    assert (job["spec"]["completions"], container["resources"]["limits"]) == (3, limits)
    requests = {"cpu": cpu, "memory": memory, "ephemeral-storage": "30Gi"}
    assert container["resources"]["requests"] == requests
    variables = {entry["name"]: entry["value"] for entry in container["env"]}
    on_gpus = {"JAX_PLATFORMS": "cuda,cpu", "LD_LIBRARY_PATH": "/usr/local/nvidia/lib64"}
    assert variables == (on_gpus if "nvidia.com/gpu" in limits else {"JAX_PLATFORMS": "tpu,cpu"})
    rules = job["spec"]["podFailurePolicy"]["rules"]
    assert not any(75 in rule.get("onExitCodes", {}).get("values", ()) for rule in rules)

    def expand(word):  # As the kubelet does: $$ is a dollar, and $(NAME) a variable.
        values = {"$$": "$", "$(JOB_COMPLETION_INDEX)": "2", "$(HOME)": "/root"}
        return re.sub(r"\$\$|\$\(\w+\)", lambda found: values[found[0]], word)

    assert [expand(word) for word in container["args"]] == [*SWEEP, "--shard", "2/3"]


def slurm_task(cloud):
    """The command that sbatch was given, with the stand-in as its Python."""
    cloud.submit("slurm")
    words = cloud.calls("sbatch")[0][1]
    assert {"--array=0-2", "--gpus=1", "--signal=B:USR1@90"} <= set(words)
    assert "--export=ALL,JAX_PLATFORMS=cuda" in words
    start = next(i for i, word in enumerate(words) if word.endswith("slurm_task.sh"))
    return ["python" if word == sys.executable else word for word in words[start:]]


@pytest.mark.parametrize(
    ("flags", "cpus"),
    [
        ([], ["--cpus-per-task=4"]),
        (["--gpus=a100:2"], ["--cpus-per-task=8"]),
        (["--gres=gpu:h100_80gb:4,scratch:100"], ["--cpus-per-task=16"]),
        (["--gres=gpu"], ["--cpus-per-task=4"]),
        (["--gpus=2", "--cpus-per-gpu=3"], ["--cpus-per-gpu=3"]),
    ],
)
def test_slurm_tasks_ask_for_cpus_unless_the_user_does(cloud, flags, cpus):
    options = [f"--sbatch={flag}" for flag in flags]
    printed = cloud.run(sys.executable, "-S", "launch/slurm.py", "--print", *options, *SWEEP).stdout
    assert [word for word in shlex.split(printed) if word.startswith("--cpus")] == cpus


@pytest.mark.parametrize("code", [0, 1, 2])
def test_slurm_task_runs_its_shard_and_passes_the_code_on(cloud, code):
    cloud.plan(python=[code])
    assert cloud.run(*slurm_task(cloud)).returncode == code
    assert cloud.calls("python")[0][1] == ["-m", "pvjax.launch", *SWEEP, "--shard", "2/3"]
    assert cloud.calls("scontrol") == []


@pytest.mark.parametrize(("faults", "code", "runs"), [(2, 0, 3), (9, 75, 4)])
def test_slurm_task_tries_again_after_a_transient_error(cloud, faults, code, runs):
    cloud.plan(python=[75] * faults)
    assert cloud.run(*slurm_task(cloud)).returncode == code
    assert len(cloud.calls("python")) == runs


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
