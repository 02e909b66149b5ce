"""Samples with columns of replicate weights."""

import numpy as np

from fastew import Replicates, Survey

COUNT = 6


def with_columns(data, multiples=(0.4, 1.0, 1.6), unit=None, count=COUNT):
    """Replicate weights r0, r1 and so on, as random multiples of `d`."""
    unit = np.arange(len(data)) if unit is None else data[unit].to_numpy()
    drawn = np.random.default_rng(3).choice(multiples, (count, unit.max() + 1))
    return data.assign(**{f"r{at}": data["d"] * own[unit] for at, own in enumerate(drawn)})


def published(data, **options):
    names = [name for name in data if name[0] == "r" and name[1:].isdigit()]
    return Survey(data, weights="d", replicates=Replicates(names, "brr"), **options)


def errors(full, replicates):
    return np.sqrt(np.mean((np.array(replicates) - full) ** 2, axis=0))
