import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer.reparam import NeuTraReparam

from pyro_wavecopula import AutoWaveletCopula
from pyro_wavecopula.errors import ModelError


def supports():
    with pyro.plate("pair", 2):
        upper = pyro.sample("upper", dist.Gamma(3.0, 1.0))
        pyro.sample("under", dist.Uniform(0.0, upper))
        pyro.sample("shares", dist.Dirichlet(torch.full([3], 2.0)))
    pyro.sample("factor", dist.LKJCholesky(3, 2.0))


@pytest.mark.parametrize("batch", [(), (1, 1), (1,), (5, 1), (5,)], ids=str)
def test_transform_sample_gives_the_values_that_the_model_saw(batch):
    trained, guide = AutoWaveletCopula(supports), AutoWaveletCopula(supports)
    trained()
    guide.load_state_dict(trained.state_dict())  # This one has never been called.
    neutra = NeuTraReparam(guide)
    nodes = poutine.trace(neutra.reparam(supports)).get_trace().nodes
    noise = nodes["upper_shared_latent"]["value"]
    assert noise.shape == (guide.latent_dim,)

    for name, values in neutra.transform_sample(noise.expand(*batch, -1)).items():
        seen = nodes[name]["value"]
        assert values.shape[-seen.dim() :] == seen.shape and values.numel() == torch.Size(batch).numel() * seen.numel()
        assert torch.allclose(values, seen, atol=1e-5)


def test_an_angle_is_refused():
    def model():
        pyro.sample("angle", dist.VonMises(1.0, 4.0))

    with pytest.raises(ModelError, match="'angle' is an angle"):
        guide = AutoWaveletCopula(model)
        guide()
        NeuTraReparam(guide).reparam(model)()
