import os
import socket
import subprocess
import sys

import pytest
import shard_worker
import torch
from scipy import stats
from support import quick_fit

ENV = os.environ | {"OMP_NUM_THREADS": "1", "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}


def test_a_dead_rank_gives_the_other_an_error(tmp_path):
    # torchrun would stop the survivor itself, so these ranks are started directly.
    command = [sys.executable, shard_worker.__file__, tmp_path, "--die"]
    ranks = [subprocess.Popen(command, env=ENV | {"RANK": rank}, stderr=subprocess.PIPE, text=True) for rank in "01"]
    try:
        errors = [rank.communicate(timeout=240)[1] for rank in ranks]
    finally:
        for rank in ranks:
            rank.kill()
    assert ranks[1].returncode == 3, errors[1]
    assert "ConnectionError: Process 0 could not exchange values" in errors[0]


def test_unequal_shards_under_torchrun_give_the_single_process_fit(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    loopback = ["--master-addr=127.0.0.1", f"--master-port={port}"]
    subprocess.run([*torchrun, *loopback, shard_worker.__file__, tmp_path], env=ENV, check=True, timeout=240)

    (first, text), (second, _) = (torch.load(tmp_path / f"{rank}.pt") for rank in range(2))
    whole = quick_fit(shard_worker.model, *shard_worker.data()).sample(10_000)
    assert "Drawn given the other latents" in text and "Verified" in text
    for name, draws in whole.items():
        assert torch.equal(first[name], second[name])
        assert stats.ks_2samp(first[name], draws).statistic.max() < 0.05


def test_shard_needs_a_process_group():
    with pytest.raises(ValueError, match="init_process_group"):
        quick_fit(shard_worker.model, *shard_worker.data(), shard="rows")
