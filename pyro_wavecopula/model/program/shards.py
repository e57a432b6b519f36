"""Data split by rows over the processes of ``torch.distributed``."""

import torch
import torch.distributed as distributed
from torch import Tensor

from ...errors import ModelError
from ..sandbox.handlers import Message
from .program import Program


class Shards:
    """Each process holds some rows of the plate ``plate``. With ``None`` there is one process, and nothing to do."""

    def __init__(self, plate: str | None = None) -> None:
        if plate is not None and not (distributed.is_available() and distributed.is_initialized()):
            raise ValueError("shard needs a process group: call torch.distributed.init_process_group first.")
        self.plate = plate
        self.count = 1 if plate is None else distributed.get_world_size()
        self.rank = 0 if plate is None else distributed.get_rank()
        self._device = torch.device("cpu")  # The model's, once it is known.

    def check(self, program: Program) -> None:
        """Refuse a model that cannot be split along the plate, or that differs between processes."""
        if self.plate is None:
            return
        self._device = program.device
        inside = [name for name, msg in program.prototype.sites.items() if self._holds(msg)]
        if not inside:
            raise ModelError(f"shard='{self.plate}' must name the plate of the data's rows, but no site is in it.")
        for site in program.sites:
            if site.name in inside:
                raise ModelError(
                    f"Site '{site.name}' is latent in the sharded plate '{self.plate}'. Fit in one process."
                )
        if program.subsampled:
            raise ModelError(f"With shard, remove the subsampling of plate '{next(iter(program.subsampled))}'.")
        if not self.agree(torch.tensor([program.dim, sum(p.numel() for p in program.params.values())])):
            raise ModelError("The latent sites differ in size between processes. Give every process the same sizes.")

    def share(self, msg: Message) -> float:
        """The weight of a site in this process's density: what all processes see counts once in their sum."""
        return 1.0 if self._holds(msg) else 1 / self.count

    def sum(self, value: Tensor) -> Tensor:
        return self._reduce(value, "SUM")

    def max(self, value: float) -> float:
        return self._reduce(torch.tensor(value, dtype=torch.float64), "MAX").item()

    def first(self, value: Tensor) -> Tensor:
        """The first process's value."""
        return self.sum(value if self.rank == 0 else torch.zeros_like(value))

    def agree(self, value: Tensor) -> bool:
        return torch.equal(self._reduce(value, "MAX"), self._reduce(value, "MIN"))

    def _holds(self, msg: Message) -> bool:
        return any(frame.name == self.plate for frame in msg["cond_indep_stack"])

    def _reduce(self, value: Tensor, op: str) -> Tensor:
        if self.count == 1:
            return value
        sent = value.detach().to(self._carrier(value), memory_format=torch.contiguous_format, copy=True)
        try:
            distributed.all_reduce(sent, getattr(distributed.ReduceOp, op))
        except RuntimeError as error:
            # Not a RuntimeError, which callers would take for a point at which the model fails.
            raise ConnectionError(
                f"Process {self.rank} could not exchange values with the others of the sharded fit: {error}"
            ) from error
        return sent.to(value.device)

    def _carrier(self, value: Tensor) -> torch.device:
        """A device whose tensors the process group accepts. NCCL, for one, accepts none on the CPU."""
        types = [pair.partition(":")[0] for pair in distributed.get_backend_config().split(",")]
        accepted = (device for device in (value.device, self._device) if device.type in types)
        return next(accepted, torch.device(types[0]))
