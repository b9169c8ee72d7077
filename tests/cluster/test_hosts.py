"""One job on two hosts that share a disk and a wire, and nothing else.

Each host is a network namespace with its own name, IPC, /dev/shm and temporary folder.
That needs root.
"""

import os
import subprocess
import sys

import pytest
from support import assert_same_fields, convecting, execute, save

from parspec import Result

pytestmark = pytest.mark.skipif(
    not os.environ.get("PARSPEC_TEST_SLURM"), reason="needs PARSPEC_TEST_SLURM=1"
)
ADDRESSES = ["192.0.2.1", "192.0.2.2"]

#: Stands in for ssh: enter [OPTION...] ADDRESS COMMAND...
ENTER = """\
#!/bin/bash
while [ "${{1#-}}" != "$1" ]; do shift; done
exec ip netns exec {prefix}-"$1" unshare --uts --ipc --mount bash -ec '
    echo "host-${{1##*.}}" >/proc/sys/kernel/hostname
    mount -t tmpfs none /dev/shm; mount -t tmpfs none {scratch}; export TMPDIR={scratch}
    mount --bind {hosts} /etc/hosts
    eval "${{*:2}}"' - "$@"
"""


@pytest.fixture
def enter(tmp_path):
    prefix, path, hosts = f"parspec-{os.getpid()}", tmp_path / "enter", tmp_path / "hosts"
    spaces = [f"{prefix}-{address}" for address in ADDRESSES]
    hosts.write_text("127.0.0.1 localhost\n" + "".join(f"{a} host-{a[-1]}\n" for a in ADDRESSES))
    path.write_text(ENTER.format(prefix=prefix, scratch="/run/lock", hosts=hosts))
    path.chmod(0o755)
    commands = [f"netns add {space}" for space in spaces]
    commands.append("link add wire netns {} type veth peer name wire netns {}".format(*spaces))
    for space, address in zip(spaces, ADDRESSES, strict=True):
        setup = (f"address add {address}/24 dev wire", "link set wire up", "link set lo up")
        commands += [f"-n {space} {command}" for command in setup]
    try:
        for command in commands:
            subprocess.run(["ip", *command.split()], check=True)
        yield path
    finally:
        for space in spaces:
            subprocess.run(["ip", "netns", "delete", space])


def test_a_job_runs_checkpoints_and_resumes_across_two_hosts(solve, tmp_path, enter):
    remote_shells = ("OMPI_MCA_plm_rsh_agent", "PRTE_MCA_plm_ssh_agent", "HYDRA_LAUNCHER_EXEC")
    env = dict.fromkeys(remote_shells, str(enter)) | {"OMPI_MCA_btl": "self,vader,tcp"}

    def launch(counts, *words, status=0):
        hosts = ",".join(f"{address}:{n}" for address, n in zip(ADDRESSES, counts, strict=True))
        command = f"mpiexec -host {hosts} -n {sum(counts)} {sys.executable} -m parspec"
        return execute([str(enter), ADDRESSES[0], command, *words], tmp_path, status, env).stdout

    report = launch((1, 1), "doctor")
    assert "on 2 host(s)" in report and "each alone agrees" in report
    name = save(convecting("imex2"), tmp_path)
    launch((1, 1), "run", name, "--steps", "4", status=75)
    assert "resuming from" in launch((1, 2), "run", name, "--resume")
    assert_same_fields(Result(tmp_path / "c.out"), solve(tmp_path / name), 1e-9)
