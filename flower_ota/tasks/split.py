"""The partition that a run's settings ask for."""

import numpy as np

from flower_ota.randomness import Randomness, Stream
from flower_ota.settings import Settings
from flower_ota.tasks.partitions import partition


def split(labels: np.ndarray, settings: Settings) -> list[np.ndarray]:
    """Return each device's rows. They follow `data_seed` alone, so every process agrees."""
    return partition(
        labels,
        settings.devices,
        scheme=settings.partition,
        alpha=settings.alpha,
        largest_share=settings.largest_share,
        rng=Randomness(settings.data_seed).generator(Stream.PARTITION),
    )
