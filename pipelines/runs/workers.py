"""Python workers on this machine, for `--environment_type=LOOPBACK`.

Beam's own pool takes orders on every interface, and its workers are threads that share one core.
These are processes, and Ctrl-C does not reach them, so a job can save its state before it stops.
"""

import atexit
import functools
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import grpc
from apache_beam.portability.api import beam_fn_api_pb2, beam_fn_api_pb2_grpc


class _Pool:
    """Beam's external worker pool service, on loopback. gRPC dictates the two public names."""

    def __init__(self, options_json: str) -> None:
        self._options_json = options_json
        # Each task manager numbers its workers from 1, so an id needs its caller to be unique.
        self._workers: dict[tuple[str, str], subprocess.Popen[bytes]] = {}
        self._server = grpc.server(ThreadPoolExecutor(1))
        self.address = f"127.0.0.1:{self._server.add_insecure_port('127.0.0.1:0')}"
        beam_fn_api_pb2_grpc.add_BeamFnExternalWorkerPoolServicer_to_server(self, self._server)
        self._server.start()
        atexit.register(self._close)

    def StartWorker(self, request: Any, context: Any) -> Any:
        environment = {
            "WORKER_ID": request.worker_id,
            "CONTROL_API_SERVICE_DESCRIPTOR": str(request.control_endpoint),
            "LOGGING_API_SERVICE_DESCRIPTOR": str(request.logging_endpoint),
            "PIPELINE_OPTIONS": self._options_json,
        }
        name = context.peer(), request.worker_id
        self._stop(name)
        for other, worker in list(self._workers.items()):
            if worker.poll() is not None:  # a worker whose task manager is gone ends by itself
                self._stop(other)
        self._workers[name] = subprocess.Popen(
            [sys.executable, "-P", "-m", "apache_beam.runners.worker.sdk_worker_main"],
            env=os.environ | environment,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,  # it logs to the runner
            start_new_session=True,
        )
        return beam_fn_api_pb2.StartWorkerResponse()

    def StopWorker(self, request: Any, context: Any) -> Any:
        self._stop((context.peer(), request.worker_id))
        return beam_fn_api_pb2.StopWorkerResponse()

    def _stop(self, name: tuple[str, str]) -> None:
        if worker := self._workers.pop(name, None):
            worker.kill()
            worker.wait()

    def _close(self) -> None:
        self._server.stop(None).wait()
        for name in [*self._workers]:
            self._stop(name)


@functools.cache
def worker_pool(options_json: str) -> str:
    """The address of a pool whose workers have these options. It lasts as long as this process."""
    return _Pool(options_json).address
