"""Against a real SLURM on the loopback address.

It has no authentication and runs as root, so it starts only if PARSPEC_TEST_SLURM is set.
"""

import os
import pty
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pytest
from support import ROOT, cli, convecting, example, execute, finish, last_fields, save, start

from parspec import Result

pytestmark = pytest.mark.skipif(
    not os.environ.get("PARSPEC_TEST_SLURM"), reason="needs PARSPEC_TEST_SLURM=1"
)

CONFIGURATION = """\
ClusterName=parspec
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
AuthType=auth/none
CredType=cred/none
AuthInfo=cred_expire=5
SlurmUser=root
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SlurmdParameters=config_overrides
MpiDefault=pmix
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
DefMemPerCPU=500
SchedulerParameters=batch_sched_delay=0,sched_interval=1
ReturnToService=2
KillWait=2
MailProg=/bin/true
StateSaveLocation={home}/state
SlurmdSpoolDir={home}/spool
SlurmctldPidFile={home}/slurmctld.pid
SlurmdPidFile={home}/slurmd.pid
SlurmctldLogFile={home}/slurmctld.log
SlurmdLogFile={home}/slurmd.log
NodeName={host} NodeAddr=127.0.0.1 CPUs=4 RealMemory=4000
PartitionName=main Nodes={host} Default=YES State=UP
PartitionName=lean Nodes={host} State=UP DefMemPerCPU=170 MaxMemPerCPU=170
"""


def free_ports():
    with socket.create_server(("127.0.0.1", 0)) as a, socket.create_server(("127.0.0.1", 0)) as b:
        return [server.getsockname()[1] for server in (a, b)]


def wait_until(condition, seconds=180):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "SLURM did not get there in time"
        time.sleep(0.3)


class Cluster:
    def __init__(self, home):
        self.home = home
        self.env = {"SLURM_CONF": str(home / "slurm.conf"), "OMPI_MCA_mpi_yield_when_idle": "1"}

    def ask(self, *words):
        return finish(start(list(words), self.home, self.env)).stdout.strip()

    def submit(self, folder, *words):
        return cli("submit", *words, cwd=folder, env=self.env).stdout.split()[3].rstrip(".")

    def outcome(self, job):
        """Once the job has left the queue: its state, exit code and number of requeues."""
        wait_until(lambda: not self.ask("squeue", "--noheader", f"--jobs={job}"))
        facts = dict(
            word.split("=", 1)
            for word in self.ask("scontrol", "show", "job", job).split()
            if "=" in word
        )
        return facts["JobState"], facts["ExitCode"], int(facts["Restarts"])


@pytest.fixture(scope="module")
def cluster():
    with tempfile.TemporaryDirectory() as name:  # short, since its sockets' paths must be
        slurm = Cluster(Path(name))
        for folder in ("state", "spool"):
            (slurm.home / folder).mkdir()
        host = socket.gethostname().partition(".")[0]
        (slurm.home / "slurm.conf").write_text(
            CONFIGURATION.format(host=host, home=name, ports=free_ports())
        )
        if int(slurm.ask("sinfo", "--version").split()[1].partition(".")[0]) >= 24:
            (slurm.home / "cgroup.conf").write_text("CgroupPlugin=disabled\n")
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        path = f"{os.environ['PATH']}:/usr/sbin"
        daemons = [
            start([shutil.which(daemon, path=path), "-D"], name, slurm.env, **quiet)
            for daemon in ("slurmctld", "slurmd")
        ]
        try:
            wait_until(lambda: slurm.ask("sinfo", "--noheader", "--format=%T") == "idle", 60)
            yield slurm
            slurm.ask("scancel", "--user=root")
            wait_until(lambda: not slurm.ask("squeue", "--noheader"), 60)
        finally:
            for daemon in daemons:
                daemon.terminate()
                finish(daemon, 30)


def test_a_hybrid_job_gets_its_signal_checkpoints_requeues_and_matches_an_unbroken_run(
    cluster, tmp_path
):
    case = example("roll") | {
        "title": 'it\'s "odd"\n',
        "time": {"end": 6, "step": 1e-3, "scheme": "imex2"},
    }
    case["domain"]["degree"] = 12
    out = tmp_path / "a b'c %j.out"
    # SLURM looks for due signals twice a minute. The first turn is slowed down to meet its own.
    hold = f'[ -n "$SLURM_RESTART_COUNT" ] || export PYTHONPATH={tmp_path}'
    (tmp_path / "sitecustomize.py").write_text(
        "import time\nfrom parspec.parallel import signals\nreceived = signals.received\n"
        "signals.received = lambda: received() or time.sleep(0.02) or 0\n"
    )
    words = ["--ranks", 2, "--time", "3m", "--sbatch=--signal=USR1@115", "--setup", hold]
    job = cluster.submit(tmp_path, save(case, tmp_path), "-o", out, "--threads", 2, *words)
    assert cluster.outcome(job) == ("COMPLETED", "0:0", 1)
    log = (out / "job" / f"slurm-{job}.out").read_text()
    assert log.index("stopped by SIGUSR1") < log.index("resuming from") < log.index("finished in")
    assert "on 2 ranks of 2 threads" in log and "write in turn" not in log
    cli("run", "c.toml", "--threads", 2, cwd=tmp_path, ranks=2)
    np.testing.assert_array_equal(last_fields(Result(out)), last_fields(Result(tmp_path / "c.out")))
    assert (out / "series.csv").read_text() == (tmp_path / "c.out" / "series.csv").read_text()


def test_a_failed_job_is_not_requeued(cluster, tmp_path):
    job = cluster.submit(tmp_path, save(convecting(), tmp_path), "--set", "solver.max_iterations=1")
    assert cluster.outcome(job) == ("FAILED", "1:0", 0)


def test_an_array_runs_each_value(cluster, tmp_path):
    job = cluster.submit(tmp_path, save(convecting(end=0.004), tmp_path), "--array", "Ra=10,2.5")
    assert cluster.outcome(job)[0] == "COMPLETED"
    speeds = [
        Result(tmp_path / "c.out" / f"Ra={value}").summary["diagnostics"]["max_speed"]
        for value in (10, 2.5)
    ]
    assert speeds[0] == pytest.approx(4 * speeds[1], rel=1e-2)


def test_a_scaling_study_runs_under_srun(cluster, tmp_path):
    job = cluster.submit(tmp_path, save(convecting("imex2", 1e-4), tmp_path), "--scaling", "1,2")
    assert cluster.outcome(job)[0] == "COMPLETED"
    assert Result(tmp_path / "c-scaling.out" / "ranks-2").summary["ranks"] == 2


def test_the_shipped_script_works_as_it_is_and_knows_when_the_job_ends(cluster, tmp_path):
    cli("new", "cavity", cwd=tmp_path)
    job = execute(
        ["sbatch", "--parsable", "--ntasks=2", str(ROOT / "slurm" / "run.sbatch")],
        tmp_path,
        env=cluster.env,
    ).stdout.strip()
    assert cluster.outcome(job) == ("COMPLETED", "0:0", 0)
    assert Result(tmp_path / "cavity.out").summary["diagnostics"]["Nu"] == pytest.approx(
        3.111353, abs=1e-6
    )
    ask = "from parspec.parallel.deadlines import _slurm_seconds_left as left; print(left())"
    assert (
        200
        < float(
            execute(["srun", "--time=5", "python", "-c", ask], tmp_path, env=cluster.env).stdout
        )
        <= 300
    )


def test_a_rank_that_crashes_ends_the_job_and_modules_reach_the_ranks(cluster, tmp_path):
    (tmp_path / "sitecustomize.py").write_text(
        "import os\nif os.environ.get('SLURM_PROCID') == '1':\n    os._exit(9)\n"
    )
    words = ["--ranks", 2, "--sbatch=--export=NONE", "--setup", f"export PYTHONPATH={tmp_path}"]
    words += ["--setup", f"export SLURM_CONF={cluster.env['SLURM_CONF']}"]
    job = cluster.submit(tmp_path, save(convecting(), tmp_path), *words)
    assert (
        cluster.outcome(job)[::2] == ("FAILED", 0) and not (tmp_path / "c.out" / "run.log").exists()
    )


def test_a_job_inherits_nothing_from_the_allocation_that_submits_it(cluster, tmp_path):
    submit = [sys.executable, "-m", "parspec", "submit", save(convecting(end=0.004), tmp_path)]
    within = ["salloc", "--mem=1G", "--ntasks-per-node=1", "--cpus-per-task=2"]
    said = execute([*within, *submit, "--ranks", "2"], tmp_path, env=cluster.env).stdout
    assert cluster.outcome(said.split()[3].rstrip(".")) == ("COMPLETED", "0:0", 0)
    assert "on 2 ranks" in (log := (tmp_path / "c.out" / "run.log").read_text())
    assert "threads" not in log


def test_a_run_has_the_memory_of_the_cpus_that_slurm_adds(cluster, tmp_path):
    case = convecting("imex2", 1e-7, end=2e-7)
    case["domain"] |= {"degree": 7, "elements": 64}  # more than the 170 MB of one CPU
    job = cluster.submit(tmp_path, save(case, tmp_path), "--partition", "lean")
    assert cluster.outcome(job) == ("COMPLETED", "0:0", 0)
    assert "NumCPUs=1 " not in cluster.ask("scontrol", "show", "job", job)
    assert "threads" not in (tmp_path / "c.out" / "run.log").read_text()


@pytest.mark.parametrize("mpi", ["pmix", "pmi2", "none"])
def test_a_command_in_the_shell_of_a_step_runs_alone(cluster, tmp_path, mpi):
    ours, theirs = pty.openpty()
    command = ["srun", f"--mpi={mpi}", "-n", "2", "--pty", "bash", "--norc"]
    shell = subprocess.Popen(
        command, cwd=tmp_path, env=os.environ | cluster.env, stdin=theirs, stdout=theirs
    )
    name = save(convecting(end=0.004), tmp_path)
    try:
        os.write(ours, f"{sys.executable} -m parspec run {name}; exit\n".encode())
        assert finish(shell, 60).returncode == 0
    finally:
        os.close(ours), os.close(theirs)
    assert Result(tmp_path / "c.out").summary["ranks"] == 1
