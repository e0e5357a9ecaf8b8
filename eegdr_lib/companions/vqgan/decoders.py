"""Three decoders, trained alike on real, synthetic or noisy epochs (Upreti et al. 2025, 6.3)."""

import warnings
from collections.abc import Iterator
from importlib.util import find_spec
from typing import Any

import numpy as np
import torch
from torch import nn

from eegdr_lib.companions.vqgan.green import Green
from eegdr_lib.methods import training
from eegdr_lib.spectra import SFREQ

BATCH = 32
CROPS = {"shallow": 256, "inception": 128}  # samples; Inception's kernels are made for one second


def available_decoders() -> list[str]:
    return ["green", *(CROPS if find_spec("braindecode") else ())]


def _build(name: str, inputs: np.ndarray, outputs: int) -> nn.Module:
    if name == "green":
        return Green(inputs, outputs)
    from braindecode import models

    shape = {"n_chans": inputs.shape[1], "n_outputs": outputs, "n_times": CROPS[name]}
    if name == "shallow":
        return models.ShallowFBCSPNet(**shape, final_conv_length="auto", add_log_softmax=False)
    return models.EEGInception(**shape, sfreq=SFREQ, add_log_softmax=False)


class _Draws:
    """Rows for `steps` batches, so that a larger training set gets no more steps."""

    def __init__(self, rows: int, steps: int) -> None:
        self.rows, self.steps = rows, steps

    def __iter__(self) -> Iterator[torch.Tensor]:
        return iter(torch.randint(self.rows, (self.steps, BATCH)))


def fit_decoder(
    name: str, inputs: np.ndarray, y: np.ndarray, n_classes: int, steps: int, device: str
) -> Any:
    """`inputs` are covariances for "green" and signals for the others. Numbers are standardised."""
    x, target = training.tensor(inputs, device), training.tensor(y, device)
    counts = np.bincount(y, minlength=n_classes) if n_classes else np.ones(1)
    weights = training.tensor(1 / np.maximum(counts, 1), device)

    def loss(rows: torch.Tensor) -> torch.Tensor:
        if name in CROPS:
            start = int(torch.randint(x.shape[2] - CROPS[name] + 1, ()))
            output = network(x[rows, :, start : start + CROPS[name]])
        else:
            output = network(x[rows])
        if n_classes:
            return nn.functional.cross_entropy(output, target[rows].long(), weights)
        return nn.functional.mse_loss(output[:, 0], target[rows])

    with warnings.catch_warnings():
        warnings.filterwarnings(
            "ignore", module="braindecode|torch"
        )  # its deprecations and padding
        network = _build(name, inputs, max(1, n_classes)).to(device)
        schedule = training.Schedule(5, 3e-3, 1e-4, scheduler="anneal", optimiser="AdamW", clip=1.0)
        training.train(network, loss, _Draws(len(x), max(1, steps // 5)), None, schedule)
    return network


def predict(name: str, network: Any, inputs: np.ndarray, n_classes: int) -> np.ndarray:
    """Probabilities or values for each epoch; a signal decoder averages over its crops."""

    def output(batch: torch.Tensor) -> torch.Tensor:
        if name not in CROPS:
            logits = network(batch)
        else:
            crops = batch.unfold(2, CROPS[name], max(CROPS.values())).transpose(1, 2)
            logits = network(crops.flatten(0, 1)).unflatten(0, crops.shape[:2]).mean(dim=1)
        return logits.softmax(dim=1) if n_classes else logits[:, 0]

    return training.apply(network, output, inputs, 16)
