import numpy as np
import pytest
import torch
from scipy import sparse

from pyro_wavecopula.conditioning.linalg import cholesky
from pyro_wavecopula.conditioning.linalg.arrow import Arrow
from pyro_wavecopula.conditioning.linalg.cholesky import dense_draw
from pyro_wavecopula.conditioning.linalg.gram import gram_by_blocks, gram_by_entries, targets_of
from pyro_wavecopula.conditioning.linalg.layout import Layout, choose_layout, probes_of
from pyro_wavecopula.conditioning.linalg.sparsity import colouring, find_pattern

pytestmark = pytest.mark.usefixtures("float64")
LAYOUTS = pytest.mark.parametrize(("count", "width", "shared"), [(5, 1, 0), (4, 3, 0), (6, 1, 2), (3, 2, 3), (0, 0, 5)])


def arrowhead(count, width, shared):
    """A layout over shuffled coordinates, and a Jacobian whose rows each touch one block at most."""
    size = count * width + shared
    order = torch.randperm(size) if count else torch.arange(size)
    layout = Layout(order[: count * width].view(count, width), order[count * width :], size)
    mask = torch.as_tensor(layout.pattern().toarray()).repeat(3, 1)
    return layout, torch.randn(mask.shape) * mask


def reference_draw(matrix, linear, noise):
    tril = torch.linalg.cholesky(matrix)
    return torch.linalg.solve(matrix, linear) + torch.linalg.solve(tril.mT, noise), matrix.logdet() / 2


@LAYOUTS
@pytest.mark.parametrize("many", [1, 10**6], ids=["unrolled", "lapack"])
def test_structured_step_equals_the_dense_one_with_its_gradients(count, width, shared, many, monkeypatch):
    monkeypatch.setattr(cholesky, "MANY", many)
    layout, jacobian = arrowhead(count, width, shared)
    weights = (torch.rand(len(jacobian), 1) + 0.5).requires_grad_()
    residual, noise = torch.randn(len(jacobian), requires_grad=True), torch.randn(layout.size, requires_grad=True)
    table = torch.cat([layout.probes() @ (weights * jacobian).T, residual[None]])[None]
    precision, linear = gram_by_blocks(layout, layout.group(sparse.csr_array(jacobian.numpy() != 0)), table)
    packed = (weights * jacobian)[:, layout.order]
    actual = [x[0] for x in precision.draw(linear, noise[None])]
    expected = reference_draw(packed.T @ packed, -packed.T @ residual, noise)
    assert all(map(torch.allclose, actual, expected))
    slopes = [torch.autograd.grad(v.sin().sum() + d, [weights, residual, noise]) for v, d in (actual, expected)]
    assert all(map(torch.allclose, *slopes))
    assert torch.allclose(precision.whiten(precision.draw(0 * linear, noise[None])[0]), noise)


@LAYOUTS
def test_a_gram_matrix_from_coloured_probes_equals_the_dense_one(count, width, shared):
    layout, jacobian = arrowhead(count, width, shared)
    jacobian = jacobian * (torch.rand_like(jacobian) < 0.5)
    colour = torch.as_tensor(colouring(sparse.csr_array(jacobian.numpy() != 0)))
    probes = probes_of(colour, int(colour.max()) + 1)
    entries = torch.full((len(probes), len(jacobian)), layout.size)
    rows, columns = jacobian.nonzero().T
    entries[colour[columns], rows] = columns
    residual = torch.randn(len(jacobian))

    table = torch.cat([probes @ jacobian.T, residual[None]])[None]
    precision, linear = gram_by_entries(layout, targets_of(layout, entries), table)
    expected = Arrow.from_products(layout, layout.probes() @ jacobian.T @ jacobian)
    for part in ("blocks", "cross", "corner"):
        assert torch.allclose(getattr(precision, part)[0], getattr(expected, part))
    assert torch.allclose(layout.unpack(linear[0]), -jacobian.T @ residual)


@LAYOUTS
def test_root_squares_to_the_matrix_and_solves(count, width, shared):
    layout, jacobian = arrowhead(count, width, shared)
    matrix = jacobian.T @ jacobian
    root, inverse = Arrow.from_products(layout, layout.probes() @ matrix).root(1e-12)
    dense, x = root.apply(torch.eye(layout.size)).T, torch.randn(layout.size)
    assert torch.allclose(dense.T @ dense, matrix[layout.order][:, layout.order])
    assert torch.allclose(dense.T @ inverse.substitute(x), x)
    flipped = Arrow.from_products(layout, layout.probes() @ -matrix).root(1e-12)[0].square()
    assert (flipped.diagonal() > 0).all()


@pytest.mark.parametrize(("size", "tolerance"), [(3, 1e-8), (100, 1e-8), (150, 1e-4), (410, 1e-3)])
def test_diagonal_update_of_a_fixed_matrix_has_autograds_gradients(size, tolerance):
    root = torch.randn(size, size)
    inputs = [x.requires_grad_() for x in (torch.rand(2, size) + 1, torch.randn(2, size), torch.randn(2, size))]
    diagonal, linear, noise = inputs
    results = (
        dense_draw(diagonal, root @ root.T, linear, noise),
        reference_draw(root @ root.T + diagonal.diag_embed(), linear, noise),
    )
    assert all(map(torch.allclose, *results))
    slopes = [torch.autograd.grad(v.sin().sum() + d.sum(), inputs) for v, d in results]
    assert all(torch.allclose(a, b, atol=tolerance) for a, b in zip(*slopes))


@pytest.mark.parametrize("columns", [40, 700, 3001])
def test_pattern_is_found_exactly(columns):
    matrix = sparse.random_array((500, columns), density=3 / columns, rng=np.random.default_rng(columns)).tocsr()
    pattern, dense = find_pattern(lambda rows: torch.as_tensor((matrix @ rows.numpy().T).T), columns)
    assert not dense.any() and not (pattern != (matrix != 0)).nnz


def test_groups_with_shared_effects_are_found_from_few_products():
    rng, probes = np.random.default_rng(0), []
    matrix = sparse.block_diag([np.ones((2, 2))] * 2000 + [np.ones((3, 3))]).tolil()
    matrix[-3:, :] = matrix[:, -3:] = 1
    order = rng.permutation(4003)
    matrix = matrix.tocsr()[order][:, order]

    def apply(rows):
        probes.extend(rows)
        return torch.as_tensor((matrix @ rows.numpy().T).T)

    layout = choose_layout(*find_pattern(apply, 4003, 48), np.arange(4003), "cpu")
    assert layout.blocks.shape == (2000, 2) and sorted(order[layout.shared]) == [4000, 4001, 4002]
    assert len(probes) < 300


def test_a_chain_is_cut_into_blocks_that_no_entry_joins():
    pattern = sparse.diags_array([1.0, 1.0, 1.0], offsets=[-1, 0, 1], shape=(900, 900)).tocsr() != 0
    layout = choose_layout(pattern, np.zeros(900, bool), np.arange(900), "cpu")
    assert layout.work < 900**3 / 100
    blocks = layout.blocks.numpy()
    assert not pattern[blocks[0][blocks[0] < 900]][:, blocks[1:][blocks[1:] < 900]].nnz


def test_the_largest_of_nested_and_crossed_factors_is_factorised_as_a_diagonal():
    """Sixty units of very uneven sizes lie in six regions, and are crossed with twenty classes."""
    rng, ties = np.random.default_rng(0), np.eye(86, dtype=bool)
    for unit in range(60):
        ties[unit, 60 + unit % 6] = True
        ties[unit, 66 + rng.permutation(20)[: 5 + unit // 4]] = True
    layout = choose_layout(sparse.csr_array(ties), np.zeros(86, bool), np.arange(86), "cpu")
    assert layout.blocks.shape == (60, 1) and sorted(layout.shared.tolist()) == list(range(60, 86))
