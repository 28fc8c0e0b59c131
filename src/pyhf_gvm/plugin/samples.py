"""The yields of a model sample by sample."""

from __future__ import annotations

import numpy as np
import pyhf

from pyhf_gvm.numerics.arrays import Array
from pyhf_gvm.plugin.engine import engine_of, yields_by_sample
from pyhf_gvm.plugin.model import spec_of, table_of
from pyhf_gvm.plugin.positions import samples_in_order


class Samples:
    """A cell is one bin of one sample. ``cells`` says where each channel's samples have theirs."""

    def __init__(self, model: pyhf.Model) -> None:
        self._model, self._response = model, engine_of(model).likelihood.response
        self.cells: dict[str, dict[str, slice]] = {}
        slices, rows = table_of(model).channel_slices, []
        row_of = {name: row for row, name in enumerate(table_of(model).samples)}
        bins: list[int] = []
        for channel, sample in samples_in_order(spec_of(model), table_of(model)):
            own = range(slices[channel].start, slices[channel].stop)
            self.cells.setdefault(channel, {})[sample["name"]] = slice(
                len(bins), len(bins) + len(own)
            )
            rows += [row_of[sample["name"]]] * len(own)
            bins += own
        self._row, self.bin = np.array(rows), np.array(bins)

    def yields(self, x: Array) -> Array:
        """(rows of ``x``, cells)."""
        if self._response.knows_its_samples:
            return self._response.sample_yields(x)
        main = self._model.main_model
        return np.array([yields_by_sample(main, row)[self._row, self.bin] for row in x])
