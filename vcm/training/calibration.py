"""Fitting a prior's frequency tables to the symbols that it really produces."""

from collections.abc import Iterable, Mapping

import numpy as np
import torch

from vcm.codec.entropy.coder import MAX_ALPHABET, TABLE_COUNT, SymbolWriter, Tables, count_symbols, fit_frequencies
from vcm.codec.layers.features.entropy_model import LatentEntropyModel


def calibrate(priors: Mapping[Tables, LatentEntropyModel], writers: Iterable[SymbolWriter]) -> None:
    """`priors` says which prior stands behind each set of tables that the writers were given."""
    counts = {tables: np.zeros((TABLE_COUNT, MAX_ALPHABET), np.int64) for tables in priors}
    for writer in writers:
        for tables, symbols, indices in writer.batches:
            if tables in counts:
                counts[tables] += count_symbols(symbols, indices)
    for tables, prior in priors.items():
        prior.frequencies.copy_(torch.from_numpy(fit_frequencies(counts[tables])))
