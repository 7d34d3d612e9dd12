"""Several hosts on one machine: network namespaces on a private bridge, for MPICH over TCP. It needs root."""

import os
import shlex
import subprocess
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

# mpirun calls this as it would ssh. The host's address ends its namespace's name.
_LAUNCHER = """#!/bin/sh
while [ "${{1#-}}" != "$1" ]; do shift; done
host=$1; shift
exec ip netns exec "{prefix}$host" unshare --uts sh -c "hostname host${{host##*.}}; $*"
"""


def _run(*words: str) -> str:
    return subprocess.run(words, check=True, capture_output=True, text=True).stdout


class Hosts:
    def __init__(self, prefix: str, count: int, script: Path) -> None:
        self.addresses = [f"10.77.0.{number + 1}" for number in range(count)]
        self.names, self._script = [prefix + address for address in self.addresses], script

    def on(self, host: int, *words: str) -> str:
        return _run("ip", "netns", "exec", self.names[host], *words)

    def launcher(self, mpirun: str, ranks: Sequence[int]) -> list[str]:
        """With so many ranks on each host. `-n` and the program follow."""
        hosts = ",".join(f"{address}:{count}" for address, count in zip(self.addresses, ranks, strict=False))
        options = ["-launcher", "ssh", "-launcher-exec", str(self._script), "-iface", "eth0", "-hosts", hosts]
        environment = ["UCX_TLS=tcp,self", "UCX_NET_DEVICES=eth0", "MPIR_CVAR_CH4_PROGRESS_THROTTLE=1"]
        return ["ip", "netns", "exec", self.names[0], "env", *environment, *shlex.split(mpirun), *options]

    def bytes_sent(self, host: int) -> int:
        return int(self.on(host, "cat", "/sys/class/net/eth0/statistics/tx_bytes"))

    def processes(self, host: int) -> list[int]:
        return [int(word) for word in _run("ip", "netns", "pids", self.names[host]).split()]

    def limit(self, bits_per_second: float) -> None:
        for host in range(len(self.names)):
            self.on(
                host,
                *f"tc qdisc replace dev eth0 root tbf rate {bits_per_second:.0f}bit burst 64kb latency 400ms".split(),
            )


@contextmanager
def hosts(count: int) -> Iterator[Hosts]:
    """Raises OSError or CalledProcessError where namespaces cannot be made."""
    prefix = f"parmaze{os.getpid()}-"
    with ExitStack() as cleanup:
        script = Path(cleanup.enter_context(TemporaryDirectory())) / "launch"
        script.write_text(_LAUNCHER.format(prefix=prefix))
        script.chmod(0o755)
        made, switch = Hosts(prefix, count, script), prefix + "switch"
        for name in (switch, *made.names):
            _run("ip", "netns", "add", name)
            cleanup.callback(_run, "ip", "netns", "delete", name)
        _run("ip", "-n", switch, "link", "add", "name", "hub", "up", "type", "bridge")
        for number, (name, address) in enumerate(zip(made.names, made.addresses, strict=True)):
            _run(
                "ip",
                "-n",
                name,
                "link",
                "add",
                "eth0",
                "type",
                "veth",
                "peer",
                "name",
                f"port{number}",
                "netns",
                switch,
            )
            _run("ip", "-n", switch, "link", "set", f"port{number}", "master", "hub", "up")
            _run("ip", "-n", name, "address", "add", f"{address}/24", "dev", "eth0")
            for device in ("lo", "eth0"):
                _run("ip", "-n", name, "link", "set", device, "up")
        for number in range(count):  # UCX ignores a link until it has a carrier.
            made.on(
                number,
                "timeout",
                "10",
                "sh",
                "-c",
                "until grep -q up /sys/class/net/eth0/operstate; do sleep 0.05; done",
            )
        yield made
