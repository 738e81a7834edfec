"""A real Slurm of three nodes, on loopback, with all its files in one folder."""

import getpass
import os
import shutil
import socket
import subprocess
from contextlib import ExitStack, contextmanager

from tests.processes import wait_for
from tests.support import OPEN_MPI_PERMISSIONS, need

# MPICH names its shared memory after the job, so the numbers differ from run to run.
CONFIGURATION = """
ClusterName=test
FirstJobId={ports[0]}00
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmUser={user}
SlurmdUser={user}
AuthInfo=socket={folder}/munge.socket,cred_expire=10
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool-%n
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd-%n.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
ReturnToService=2
NodeName=n1 NodeHostname={host} NodeAddr=127.0.0.1 Port={ports[1]} CPUs=6
NodeName=n2 NodeHostname={host} NodeAddr=127.0.0.1 Port={ports[2]} CPUs=6
NodeName=n3 NodeHostname={host} NodeAddr=127.0.0.1 Port={ports[3]} CPUs=6
PartitionName=all Nodes=ALL Default=YES MaxTime=INFINITE State=UP
"""


def free_ports(count):
    with ExitStack() as stack:
        servers = [
            stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)
        ]
        return [server.getsockname()[1] for server in servers]


class Slurm:
    def __init__(self, folder):
        self.env = os.environ | OPEN_MPI_PERMISSIONS | {"SLURM_CONF": f"{folder}/slurm.conf"}
        self.env |= {"UCX_NET_DEVICES": "lo", "FI_TCP_IFACE": "lo"}
        self.env["PATH"] += ":/usr/sbin"

    def run(self, *words, env=None):
        done = subprocess.run(
            list(map(str, words)), env=self.env | (env or {}), capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        return done.stdout.strip()

    def job(self, number):
        words = self.run("scontrol", "show", "job", "--oneliner", number).split()
        return dict(word.partition("=")[::2] for word in words)

    def wait(self, number):
        """Until the job has ended. A requeued one is held back for `cred_expire` seconds."""

        def ended():
            job = self.job(number)
            return job["JobState"] in ("COMPLETED", "FAILED", "CANCELLED", "TIMEOUT") and job

        return wait_for(ended, f"job {number} to end", 240, 0.3)

    def clear(self):
        self.run("scancel", "--partition=all")
        wait_for(lambda: not self.run("squeue", "-h"), "the jobs to end", 60, 0.3)


@contextmanager
def running(folder):
    slurm, daemons = Slurm(folder), []
    for tool in ("munged", "slurmctld", "slurmd", "sbatch"):
        need(shutil.which(tool, path=slurm.env["PATH"]), "Slurm: apt-get install slurm-wlm munge")
    host, user = socket.gethostname().split(".")[0], getpass.getuser()
    text = CONFIGURATION.format(host=host, user=user, folder=folder, ports=free_ports(4))
    (folder / "slurm.conf").write_text(text)
    slurm.run("mungekey", "--create", f"--keyfile={folder}/munge.key")

    def spawn(*words):
        with open(folder / f"daemon-{len(daemons)}.log", "w") as log:
            daemons.append(subprocess.Popen(words, env=slurm.env, stdout=log, stderr=log))

    try:
        files = [f"--{kind}-file={folder}/munge.{kind}" for kind in ("key", "pid", "seed")]
        spawn("munged", "--foreground", "--force", f"--socket={folder}/munge.socket", *files)
        wait_for((folder / "munge.socket").exists, "munged")
        spawn("slurmctld", "-D")
        for node in ("n1", "n2", "n3"):
            spawn("slurmd", "-D", "-N", node)
        wait_for(lambda: slurm.run("sinfo", "-h", "-o", "%D %t") == "3 idle", "the nodes", 60, 0.3)
        try:
            yield slurm
        finally:
            slurm.clear()
    finally:
        for daemon in reversed(daemons):
            daemon.terminate()
            daemon.wait()
