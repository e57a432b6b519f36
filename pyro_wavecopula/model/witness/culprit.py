"""Names the site at which a model's density fails, for error messages."""

import torch
from torch import Tensor

from ...errors import REJECTIONS, ModelError
from ..density.joint import Joint
from ..program.shards import Shards
from ..program.sites import split
from .plain import PlainModel


def culprit(joint: Joint, flat: Tensor) -> str | None:
    """What makes the density or its gradient non-finite at a point, in words, or ``None`` if nothing does."""
    program = joint.program
    flat = flat.detach().to(program.dtype).requires_grad_()
    for site, piece in zip(program.sites, split(program.sites, flat)):
        if not piece.isfinite().all():
            return f"site '{site.name}' ran off to infinity"
    problem = None
    for part in program.parts:
        try:
            with torch.enable_grad():
                problem = _non_finite(joint.by_site(flat, part.rows), flat)
        except ModelError:
            raise
        except torch.linalg.LinAlgError as error:
            return f"a matrix in the model is singular ({error})"
        except REJECTIONS as error:
            problem = f"the model fails ({error})"
        except (RuntimeError, IndexError):
            # A category out of range fails as an index does, and only validation says where.
            if not PlainModel(program, Shards()).read(flat).rejection:
                raise
            break
        if problem:
            break

    rejection = PlainModel(program, Shards()).read(flat).rejection
    if rejection and problem:
        return f"{problem} (At site '{rejection.site}': {rejection.reason})"
    if rejection:
        return f"the model rejects the point (At site '{rejection.site}': {rejection.reason})"
    return problem


def _non_finite(terms: dict[str, Tensor], flat: Tensor) -> str | None:
    for name, term in terms.items():
        if not term.isfinite():
            return f"the log density of site '{name}' is {term.item()}"
    if _has_finite_gradient(torch.stack(list(terms.values())).sum(), flat):
        return None
    failing = (name for name, term in terms.items() if not _has_finite_gradient(term, flat))
    name = next(failing, next(iter(terms)))
    return f"the gradient of site '{name}' is not finite, as at a rate or a scale of exactly 0"


def _has_finite_gradient(term: Tensor, flat: Tensor) -> bool:
    if not term.requires_grad:
        return True
    (gradient,) = torch.autograd.grad(term, flat, retain_graph=True, materialize_grads=True)
    return bool(gradient.isfinite().all())
