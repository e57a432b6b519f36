"""One rank of the sharded tests: ``shard_worker.py FOLDER [--die]``, with torchrun's environment."""

import os
import sys
from datetime import timedelta

import pyro
import pyro.distributions as dist
import torch

from pyro_wavecopula import fit


def model(who, y):
    mu, tau = pyro.sample("mu", dist.Normal(2.0, 0.5)), pyro.sample("tau", dist.HalfNormal(1.0))
    noise = pyro.sample("noise", dist.HalfNormal(1.0))
    pyro.factor("extra_prior", -2 * mu**2)
    with pyro.plate("groups", 5):
        theta = mu + tau * pyro.sample("z", dist.Normal(0.0, 1.0))
    with pyro.plate("rows", len(y)):
        pyro.sample("y", dist.Normal(theta[who], noise), obs=y)


def data():
    who = torch.arange(40) // 8
    return who, who / 2 + torch.randn(40, generator=torch.Generator().manual_seed(0))


if __name__ == "__main__":
    rank, folder, dies = int(os.environ["RANK"]), sys.argv[1], "--die" in sys.argv
    meeting = f"file://{folder}/meet" if dies else "env://"
    torch.distributed.init_process_group("gloo", meeting, timedelta(seconds=100), 2, rank)
    shard = [x[:7] if rank == 0 else x[7:] for x in data()]

    def dying(*args):
        if rank == 1 and torch.is_grad_enabled():
            os._exit(3)
        model(*args)

    result = fit(dying if dies else model, *shard, shard="rows", progress=False, seed=rank)
    torch.save([result.sample(10_000, seed=0), str(result)], f"{folder}/{rank}.pt")
    torch.distributed.destroy_process_group()
