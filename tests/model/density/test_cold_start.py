"""What the first fit in a process imports."""

import subprocess
import sys
from pathlib import Path

SCRIPT = """
import sys
import pyro, pyro.distributions as dist, torch
from pyro_wavecopula import fit

def bounded():
    scale = pyro.sample("scale", dist.HalfNormal(torch.ones(2)).to_event(1))
    pyro.sample("y", dist.Normal(pyro.sample("x", dist.Uniform(-3.0, 3.0)), scale).to_event(1), obs=torch.ones(2))

def binomial():
    scale = pyro.sample("scale", dist.HalfNormal(1.0))
    with pyro.plate("groups", 12):
        logits = pyro.sample("logits", dist.Normal(0.0, scale))
        pyro.sample("y", dist.Binomial(12, logits=logits), obs=torch.arange(12.0))

for model, module in [(bounded, "sympy"), (binomial, "torch._dynamo")]:
    before = module in sys.modules
    fit(model, seed=0, progress=False, check=False)
    print((module in sys.modules) == before)
"""


def test_a_first_fit_imports_neither_sympy_for_a_bounded_site_nor_the_compiler_for_a_binomial_hierarchy():
    root = Path(__file__).parents[3]
    done = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True, cwd=root)
    assert done.stdout.split() == ["True", "True"], done.stderr
