"""Conditioning a model imports nothing that takes longer than a small fit."""

import subprocess
import sys

SCRIPT = """
import sys, pyro, pyro.distributions as dist, torch
from pyro_wavecopula import AutoWaveletCopula

def model():
    tau = pyro.sample("tau", dist.HalfNormal(1.0))
    with pyro.plate("groups", 3):
        logits = pyro.sample("logits", dist.Normal(0.0, tau))
        pyro.sample("y", dist.Binomial(5, logits=logits), obs=torch.tensor([1.0, 2.0, 4.0]))

guide = AutoWaveletCopula(model, conditional=True)
guide()
assert not {"torch._dynamo", "sympy"} & set(sys.modules)
"""


def test_the_curvature_of_a_binomial_likelihood_imports_neither_torchs_compiler_nor_sympy():
    subprocess.run([sys.executable, "-c", SCRIPT], check=True)
