"""What a live job does about Dataflow's limits, as far as that shows without the service."""

import threading
from datetime import UTC, datetime
from types import SimpleNamespace

import numpy as np
import pytest
from apache_beam.runners.dataflow.internal.apiclient import DataflowApplicationClient, dataflow

from fastgame_beam.core.cells.block import Block
from fastgame_beam.core.cells.deltas import Deltas
from fastgame_beam.core.errors import FastGameError
from fastgame_beam.pipelines.job_file.job import read_job
from fastgame_beam.pipelines.live.commit_size import largest_dump, too_large, with_small_blocks
from fastgame_beam.pipelines.live.supervision import DataflowSupervisor
from fastgame_beam.pipelines.live.watch import Watch
from tests.support import KEY, START, Project


def sketched(folder, width, mechanism="fastgame", **more):
    hits = {"kind": "counts", "key": "key", "keys": ["a"], "sketch": {"rows": 7, "width": width}}
    steps = {"start": START, "every": "1s", "count": 2**20}
    privacy = {"rho": 1, "mechanism": mechanism}
    return read_job(
        Project(folder, releases={"hits": hits | more}, steps=steps, privacy=privacy).file
    )


@pytest.mark.parametrize("mechanism", ["fastgame", "blt"])
def test_no_dump_of_a_block_is_larger_than_its_bound(tmp_path, mechanism):
    (each,) = sketched(tmp_path, 4096, mechanism).plan.releases
    block, cells = Block(each.release, KEY, 0, each.block_size), np.arange(each.block_size)
    block.store.add(Deltas(np.array([1]), np.array([len(cells)]), cells, cells + 2**40))
    for level in range(20):
        block.snapshot(2**20 - 2 ** (19 - level))
        assert len(block.dump(True)) <= largest_dump(each, each.block_size)


def test_a_large_sketch_gets_small_blocks_unless_the_job_sizes_them(tmp_path):
    assert too_large(job := sketched(tmp_path, 2**21))
    assert not too_large(with_small_blocks(job))
    stated = with_small_blocks(sketched(tmp_path, 2**21, cells_per_key=2**22))
    assert "needs `cells_per_key: " in too_large(stated)
    assert with_small_blocks(small := sketched(tmp_path, 4096)) == small


def test_a_workers_refusal_ends_the_command_and_leaves_the_job(tmp_path):
    texts = ["OSError: Disk full", "errors.FastGameError: Put it back. [while running 'Clock']"]

    def list_job_messages(request):
        assert request.minimum_importance == dataflow.JobMessageImportance.JOB_MESSAGE_ERROR
        page = int(request.page_token or 0)
        message = dataflow.JobMessage(message_text=texts[page], time=datetime.now(UTC))
        return dataflow.ListJobMessagesResponse(
            job_messages=[message], next_page_token="" if page else "1"
        )

    client = DataflowApplicationClient.__new__(DataflowApplicationClient)
    client.google_cloud_options = SimpleNamespace(project="project", region="region")
    client._messages_client = SimpleNamespace(list_job_messages=list_job_messages)
    result = SimpleNamespace(_runner=SimpleNamespace(dataflow_client=client), job_id=lambda: "id")
    watch = Watch(read_job(Project(tmp_path).file))
    with pytest.raises(FastGameError, match=r"^Put it back\. The job keeps its state"):
        DataflowSupervisor(result).run(watch, [], threading.Event())
