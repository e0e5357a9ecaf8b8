"""The phase autoencoder as the method `phase_ae`: an epoch's mean latent, in the alpha band."""

from typing import Any

import numpy as np

from eegdr_lib.companions.phase_states.network import PhaseNetwork
from eegdr_lib.companions.phase_states.phases import phase_of
from eegdr_lib.methods.base import channel_names
from eegdr_lib.methods.network import SignalNetwork
from eegdr_lib.spectra import BANDS


class PhaseAutoencoder(SignalNetwork):
    batch_size = 16

    def __init__(
        self, passes: int = 100, device: str = "auto", random_state: int = 42, channels: Any = None
    ) -> None:
        super().__init__(passes, device, random_state)
        self.channels = channels

    def _build(self, shape: tuple[int, ...]) -> Any:
        return PhaseNetwork(shape[0])

    def _prepare(self, X: np.ndarray) -> np.ndarray:
        return phase_of(X, tuple(channel_names(self.channels, X.shape[1])), BANDS["alpha"])
