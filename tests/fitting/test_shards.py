import os
import subprocess
import sys

import pytest
import shard_worker
import torch
from scipy import stats
from support import quick_fit


def test_unequal_shards_give_the_single_process_fit_and_a_dead_rank_gives_an_error(tmp_path):
    env = os.environ | {"OMP_NUM_THREADS": "1", "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    ranks = [
        subprocess.Popen(
            [sys.executable, shard_worker.__file__, str(rank), tmp_path], env=env, stderr=subprocess.PIPE, text=True
        )
        for rank in range(2)
    ]
    try:
        errors = [rank.communicate(timeout=240)[1] for rank in ranks]
    finally:
        for rank in ranks:
            rank.kill()
    assert ranks[1].returncode == 3, errors[1]
    assert "ConnectionError: Process 0 lost another process" in errors[0]

    (first, text), (second, _) = (torch.load(tmp_path / f"{rank}.pt") for rank in range(2))
    whole = quick_fit(shard_worker.model, *shard_worker.data()).sample(10_000)
    assert "Conditioned on their scales" in text and "found no problem" in text
    for name, draws in whole.items():
        assert torch.equal(first[name], second[name])
        assert stats.ks_2samp(first[name], draws).statistic.max() < 0.05


def test_shard_needs_a_process_group():
    with pytest.raises(ValueError, match="init_process_group"):
        quick_fit(shard_worker.model, *shard_worker.data(), shard="rows")
