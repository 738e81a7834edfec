"""Several hosts on one machine: network namespaces on a bridge of their own. It needs root."""

import os
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

# Stands in for ssh: [options] ADDRESS COMMAND...
_LOGIN = """#!/bin/sh
while [ "${{1#-}}" != "$1" ]; do shift; done
host={prefix}${{1##*.}}
shift
exec ip netns exec "$host" unshare --uts sh -c "hostname $host; $*"
"""
_JUMBO = "mtu 9000"  # as in clusters. With 1,500, a machine's cores are slower than the links
_OPEN_MPI = {
    "pml": "ob1",
    "btl": "self,vader,tcp",
    "btl_tcp_if_include": "wire",
    "oob_tcp_if_include": "wire",
    "plm_rsh_no_tree_spawn": "1",
}


def _ip(words: str) -> str:
    return subprocess.run(["ip", *words.split()], check=True, capture_output=True, text=True).stdout


@dataclass(frozen=True)
class Network:
    names: list[str]
    login: Path

    def launcher(self, mpiexec: str, ranks: list[int]) -> list[str]:
        """The command for that many ranks on each host. Between hosts there is only TCP."""
        hosts = ",".join(f"10.77.0.{k}:{count}" for k, count in enumerate(ranks, start=1))
        first = f"ip netns exec {self.names[0]} env".split()
        if b"HYDRA" in subprocess.run([mpiexec, "--version"], capture_output=True).stdout:
            first += ["UCX_TLS=tcp,self", "UCX_NET_DEVICES=wire", "FI_PROVIDER=tcp", mpiexec]
            first += ["-launcher", "ssh", "-launcher-exec", str(self.login)]
            return [*first, *f"-localhost 10.77.0.1 -hosts {hosts} -n {sum(ranks)}".split()]
        settings = _OPEN_MPI | {"plm_rsh_agent": self.login}
        first += [*(f"OMPI_MCA_{name}={x}" for name, x in settings.items()), mpiexec]
        return [*first, *f"--allow-run-as-root --bind-to none -H {hosts} -n {sum(ranks)}".split()]

    def counters(self) -> np.ndarray:
        """For each host: the bytes that its link has taken in, and those that it has sent."""
        paths = " ".join(f"/sys/class/net/wire/statistics/{x}_bytes" for x in ("rx", "tx"))
        return np.array([_ip(f"netns exec {x} cat {paths}").split() for x in self.names], int)


@contextmanager
def hosts(count: int, rate: str | None = None) -> Iterator[Network]:
    """`rate`, such as 100mbit, limits what each host sends, and what it receives."""
    prefix = f"scope{os.getpid()}-"
    hub, *names = (f"{prefix}{k}" for k in range(count + 1))
    try:
        _ip(f"netns add {hub}")
        _ip(f"-n {hub} link add name switch {_JUMBO} up type bridge")
        for k, name in enumerate(names, start=1):
            _ip(f"netns add {name}")
            _ip(
                f"-n {hub} link add port{k} {_JUMBO} type veth peer name wire {_JUMBO} netns {name}"
            )
            _ip(f"-n {hub} link set port{k} master switch up")
            _ip(f"-n {name} address add 10.77.0.{k}/24 dev wire")
            _ip(f"-n {name} link set wire up")
            _ip(f"-n {name} link set lo up")
            if rate:
                limit = f"tbf rate {rate} burst 16000 limit 4000000"
                _ip(f"netns exec {name} tc qdisc add dev wire root {limit}")
                _ip(f"netns exec {hub} tc qdisc add dev port{k} root {limit}")
        with tempfile.TemporaryDirectory() as folder:
            login = Path(folder, "login")
            login.write_text(_LOGIN.format(prefix=prefix))
            login.chmod(0o700)
            yield Network(names, login)
    finally:
        for name in (*names, hub):
            subprocess.run(["ip", "netns", "delete", name], capture_output=True)
