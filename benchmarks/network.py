"""Several hosts on one machine: network namespaces on a bridge of their own. It needs root."""

import os
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

# Stands in for ssh: [options] ADDRESS COMMAND...
_LOGIN = """#!/bin/sh
while [ "${{1#-}}" != "$1" ]; do shift; done
host={prefix}${{1##*.}}
shift
exec ip netns exec "$host" unshare --uts sh -c "hostname $host; $*"
"""


def _ip(words: str) -> str:
    return subprocess.run(["ip", *words.split()], check=True, capture_output=True, text=True).stdout


@dataclass(frozen=True)
class Network:
    names: list[str]
    login: Path

    def launcher(self, mpiexec: str, ranks: list[int]) -> list[str]:
        """MPICH's command for that many ranks on each host. Between hosts there is only TCP."""
        hosts = ",".join(f"10.77.0.{k}:{count}" for k, count in enumerate(ranks, start=1))
        return [
            *f"ip netns exec {self.names[0]} env UCX_TLS=tcp,self UCX_NET_DEVICES=wire".split(),
            *("FI_PROVIDER=tcp", mpiexec, "-launcher", "ssh", "-launcher-exec", str(self.login)),
            *f"-localhost 10.77.0.1 -hosts {hosts} -n {sum(ranks)}".split(),
        ]

    def received(self) -> list[int]:
        """The bytes that each host's link has taken in."""
        counter = "/sys/class/net/wire/statistics/rx_bytes"
        return [int(_ip(f"netns exec {name} cat {counter}")) for name in self.names]


@contextmanager
def hosts(count: int, rate: str | None = None) -> Iterator[Network]:
    """`rate`, such as 100mbit, limits what each host sends."""
    prefix = f"scope{os.getpid()}-"
    hub, *names = (f"{prefix}{k}" for k in range(count + 1))
    try:
        _ip(f"netns add {hub}")
        _ip(f"-n {hub} link add name switch up type bridge")
        for k, name in enumerate(names, start=1):
            _ip(f"netns add {name}")
            _ip(f"-n {hub} link add port{k} type veth peer name wire netns {name}")
            _ip(f"-n {hub} link set port{k} master switch up")
            _ip(f"-n {name} address add 10.77.0.{k}/24 dev wire")
            _ip(f"-n {name} link set wire up")
            _ip(f"-n {name} link set lo up")
            if rate:
                limit = f"tbf rate {rate} burst 3000 limit 4000000"
                _ip(f"netns exec {name} tc qdisc add dev wire root {limit}")
        with tempfile.TemporaryDirectory() as folder:
            login = Path(folder, "login")
            login.write_text(_LOGIN.format(prefix=prefix))
            login.chmod(0o700)
            yield Network(names, login)
    finally:
        for name in (*names, hub):
            subprocess.run(["ip", "netns", "delete", name], capture_output=True)
