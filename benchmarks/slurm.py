"""The SLURM recipe on a SLURM of one node, with workers that retire during the job. Run it as root.

python -m benchmarks.slurm FOLDER [--side 16384] [--processes 1]

It needs dask-jobqueue, and Debian's slurmctld, slurmd, slurm-client and munge. The daemons run in a network
namespace, and keep their files in FOLDER.
"""

import argparse
import os
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pipeline
from benchmarks import hosts, mosaic
from benchmarks.digests import digest

_CORES, _JOBS = 2, 2
_CONFIGURATION = """\
ClusterName=benchmark
SlurmctldHost={node}({address})
SlurmUser=root
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
NodeName={node} NodeAddr={address} CPUs={cpus} RealMemory=8000
PartitionName=compute Nodes={node} State=UP
"""


@contextmanager
def _slurm(folder: Path, host: hosts.Host) -> Iterator[None]:
    node = socket.gethostname().partition(".")[0]
    text = _CONFIGURATION.format(node=node, address=host.address, folder=folder, cpus=_CORES * _JOBS)
    (folder / "slurm.conf").write_text(text)
    (folder / "spool").mkdir()
    os.environ["SLURM_CONF"] = str(folder / "slurm.conf")
    subprocess.run(["mungekey", f"--keyfile={folder}/munge.key-file"], check=True)
    munge = [f"--{name}={folder}/munge.{name}" for name in ("socket", "key-file", "pid-file", "seed-file")]
    with ExitStack() as stack:
        for daemon in (["munged", "--foreground", *munge], ["slurmctld", "-D"], ["slurmd", "-D"]):
            log = stack.enter_context((folder / f"{daemon[0]}.log").open("w+"))
            process = stack.enter_context(subprocess.Popen(host.command(*daemon), stdout=log, stderr=log))
            stack.callback(process.terminate)
            time.sleep(2)
            if process.poll() is not None:
                raise SystemExit(f"{daemon[0]} did not start:\n{Path(log.name).read_text()}")
        try:
            yield
        finally:
            subprocess.run(host.command("scancel", "--partition", "compute"), check=True)
            while subprocess.check_output(host.command("squeue", "--noheader")):
                time.sleep(1)


def recipe(folder: str, processes: int) -> None:
    """That of docs/clusters.md, with small numbers."""
    from dask_jobqueue import SLURMCluster
    from distributed import Client

    cluster = SLURMCluster(
        queue="compute",
        cores=_CORES,
        processes=processes,
        memory="2GB",
        walltime="00:05:00",
        worker_extra_args=["--lifetime", "15s", "--lifetime-stagger", "2s"],
        interface="eth0",
        log_directory=f"{folder}/jobs",
    )
    cluster.adapt(maximum_jobs=_JOBS)
    with cluster, Client(cluster):
        pipeline.denoise_file(f"{folder}/in.tif", f"{folder}/slurm.ome.zarr")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path, help="for scratch files")
    parser.add_argument("--side", type=int, default=16384, help="of the image: a multiple of 512")
    parser.add_argument("--processes", type=int, default=1, help="in each job. With more, it hangs")
    parser.add_argument("--patience", type=int, default=120, help="seconds to wait with no job in the queue")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=options.folder) as name, hosts.network(2) as (host, _):
        (folder := Path(name).resolve()).chmod(0o755)  # munge asks that all can reach its socket.
        mosaic.write_tiled(folder / "in.tif", options.side)
        script = f"from benchmarks.slurm import recipe; recipe({str(folder)!r}, {options.processes})"
        with _slurm(folder, host), subprocess.Popen(host.command(sys.executable, "-c", script)) as run:
            jobs, most, seen = set[bytes](), 0, time.monotonic()
            while run.poll() is None:
                queue = subprocess.check_output(host.command("squeue", "--noheader", "-o", "%i")).split()
                jobs, most = jobs | set(queue), max(most, len(queue))
                if time.monotonic() - (seen := time.monotonic() if queue else seen) > options.patience:
                    run.kill()
                    raise SystemExit(f"It hangs: no job has followed the first {len(jobs)}.")
                time.sleep(1)
        if run.returncode:
            raise SystemExit("The run failed.")
        pipeline.denoise_file(folder / "in.tif", folder / "alone.ome.zarr")
        if digest(folder / "slurm.ome.zarr") != digest(folder / "alone.ome.zarr"):
            raise SystemExit("The pixels differ.")
    print(f"Bit-identical to a local run, after {len(jobs)} jobs, of which {most} ran at once.")


if __name__ == "__main__":
    main()
