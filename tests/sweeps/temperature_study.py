"""One sweep of real solves, which the tests import and also launch in other processes.

python temperature_study.py devices FOLDER
python temperature_study.py killed FOLDER
python temperature_study.py processes FOLDER PORT RANK
"""

import os
import pickle
import signal
import sys
from functools import partial
from pathlib import Path

import jax
import numpy as np

import nmjax as nm
from nmjax._util.tracing import warn_when_run
from nmjax.sweeps import sweep
from nmjax.sweeps.chunks import ChunkRunner

LOOPBACK = "127.0.0.1"
# Twenty temperatures and an impossible one: 21 members divide by neither two nor four.
IMPOSSIBLE = 4
TEMPERATURES = np.insert(np.linspace(0.2, 2.0, 20), IMPOSSIBLE, -1.0)
RATES = np.array([0.7, 1.0, 1.8, 4.0, 10.0])
CHUNK_SIZE = 3
CHUNKS_BEFORE_THE_KILL = 4


def spin_boson(T):
    bath = nm.project(nm.Ohmic(T=T, alpha=0.05, wc=1.0, s=1.0), RATES, t_max=10.0)
    H, Q = np.array([[0.5, 0.5], [0.5, -0.5]]), np.diag([1.0, -1.0])
    return nm.solve(H, [nm.Coupling(Q, bath)], np.full((2, 2), 0.5), np.linspace(0, 10, 5))


def run(fn=spin_boson, temperatures=TEMPERATURES, **options):
    return sweep(fn, {"T": temperatures}, progress=False, **options)


def report(path, result, **facts):
    facts |= {"states": result.values.states, "failures": result.failures}
    path.write_bytes(pickle.dumps(facts | {"chunk_size": result.chunk_size}))


def on_four_devices(folder):
    jax.config.update("jax_num_cpu_devices", 4)
    report(folder / "report", run(chunk_size=4), devices=jax.device_count())


def killed_half_way(folder):
    original = ChunkRunner.run

    def run_or_die(self, starts):
        if starts[0] == CHUNKS_BEFORE_THE_KILL * CHUNK_SIZE:
            os.kill(os.getpid(), signal.SIGKILL)
        return original(self, starts)

    ChunkRunner.run = run_or_die
    run(chunk_size=CHUNK_SIZE, checkpoint=folder)


def as_one_of_two_processes(folder, port, rank):
    import psutil
    from jaxlib import _jax

    # Gloo would listen on the address of the host's name, and JAX has no setting for that.
    _jax.make_gloo_tcp_collectives = partial(_jax.make_gloo_tcp_collectives, hostname=LOOPBACK)
    jax.distributed.initialize(
        coordinator_address=f"{LOOPBACK}:{port}",
        coordinator_bind_address=f"{LOOPBACK}:{port}",
        num_processes=2,
        process_id=int(rank),
        cluster_detection_method="deactivate",
        initialization_timeout=120,
    )
    # A folder each, as on nodes that share no disk.
    own = folder / f"checkpoint-{rank}"
    result = run(chunk_size=CHUNK_SIZE, checkpoint=own)
    refusals = []
    for options in ({"temperatures": [float(rank)]}, {"checkpoint": own}):
        try:
            run(lambda T: 2 * T, **options)
        except ValueError as error:
            refusals.append(str(error))

    def double(T):
        return warn_when_run(2 * T, T > 1.95, "Too hot.")

    doubled = partial(run, double, chunk_size=4, checkpoint=own / "doubled")
    doubled()
    if rank == "0":
        min((own / "doubled").iterdir()).unlink()
    resumed = doubled()
    report(
        folder / f"report-{rank}",
        result,
        refusals=refusals,
        resumed=resumed.values,
        doubts=resumed.doubts,
        addresses={socket.laddr.ip for socket in psutil.Process().net_connections()},
    )


if __name__ == "__main__":
    launch = {
        "devices": on_four_devices,
        "killed": killed_half_way,
        "processes": as_one_of_two_processes,
    }
    launch[sys.argv[1]](Path(sys.argv[2]), *sys.argv[3:])
