"""The progress bar."""

from typing import Any

from tqdm.auto import tqdm


class Progress:
    """Shows the stage, and counts training steps and then the chains' iterations."""

    def __init__(self, is_shown: bool) -> None:
        self._bar = tqdm(unit=" steps", disable=not is_shown)
        self._stage = ""

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *exception: Any) -> None:
        self._bar.close()

    def show(self, stage: str) -> None:
        if stage != self._stage:
            self._stage = stage
            self._bar.set_description_str(stage)

    def training_step(self, elbo: float) -> None:
        self._bar.set_postfix_str(f"ELBO {elbo:.1f}", refresh=False)
        self._bar.update()

    def chain_step(self, stage: str) -> None:
        self.show(stage)
        self._bar.update()
