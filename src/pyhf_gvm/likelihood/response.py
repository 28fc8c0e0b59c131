"""What a likelihood needs of a model: the expected values, as a function of the parameters."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pyhf_gvm.likelihood.constraints import Constraints
from pyhf_gvm.likelihood.excursions import Excursions
from pyhf_gvm.likelihood.matrices import Jacobian, Layout, Symmetric
from pyhf_gvm.likelihood.multipliers import NO_MULTIPLIERS, Multipliers
from pyhf_gvm.numerics.arrays import Array

if TYPE_CHECKING:
    from pyhf_gvm.likelihood.replacement import Replacement


class Expansion(ABC):
    """A response and its derivatives at a batch of points."""

    expected: Array

    @property
    @abstractmethod
    def jacobian(self) -> Jacobian: ...

    def pull_back(self, slopes: Array, roughly: bool = False) -> Array:
        """Σ slopes × ∂(expected), for each row. ``roughly`` allows single precision."""
        return self.jacobian.pull_back(slopes)

    @abstractmethod
    def add_curvature(self, slopes: Array, hessian: Symmetric) -> None:
        """Add Σ slopes × ∂²(expected) in place."""


class CellShifts(NamedTuple):
    """A shift of the yield of each cell, with the cell's bin and sample."""

    values: Array
    bin: Array
    sample: Array
    bin_count: int
    labels: tuple[str, ...]  # of the samples

    def of_the_bins(self) -> Array:
        return np.bincount(self.bin, self.values, self.bin_count)

    def of_the_samples(self, weights: Array) -> Array:
        """Each sample's sum, with a weight for each bin."""
        return np.bincount(self.sample, self.values * weights[self.bin], len(self.labels))


class Response(ABC):
    """The expected value of every observation, as a function of (rows, parameters).

    The methods that have a body here are those that only some models have a use for.
    """

    layout: Layout
    interpolated: Array  # per parameter: whether its effect can bend enough for a second minimum
    kinks: Array  # where the interpolations are not smooth: the last value before, the first after
    # Roughly how many numbers one row's derivatives occupy. It also sets the size of a chunk of
    # toys, and so which toys a seed gives.
    work: int

    is_large = False  # whether its fits share one factorisation
    knows_its_samples = False  # whether it gives ``sample_yields``, and could run on the kernel
    is_smooth = False  # whether it is known to have no kink and no corner
    has_floors = False
    has_formulas = False  # which need not be defined everywhere
    has_even_parts = False  # whether it has ``even_shifts``
    may_have_unknown_kinks = False
    replacement: Replacement | None = None  # if quantities stand in the places of parameters

    @abstractmethod
    def dependence(self, x: Array, free: Array, constrained: Array) -> Array:
        """The ``Dependence`` on each parameter, while the marked ones float around one point."""

    @abstractmethod
    def expected(self, x: Array) -> Array: ...

    @abstractmethod
    def expand(self, x: Array) -> Expansion: ...

    def excursions(self, x: Array, parameters: Array, values: Array) -> Excursions:
        """Let each of ``parameters`` alone take ``values`` of (rows, parameters, trials)."""
        return Excursions(self.expected, x, self.expected(x), parameters, values)

    def settings(self) -> tuple[Any, ...]:
        """For a checkpoint: what tells it from other models, but may not show in a few values."""
        return ()

    def negative_samples(self, x: Array) -> list[str]:
        """The samples that systematics drive well below zero, at one point."""
        return []

    def even_shifts(self, x: Array, variances: Array) -> CellShifts:
        """The mean shift of the yields by even parts, if the parameters scatter so around ``x``."""
        raise NotImplementedError

    def sample_yields(self, x: Array) -> Array:
        """(rows, each bin of each sample), if it ``knows_its_samples``."""
        raise NotImplementedError

    def keeping(self, bins: Array) -> Response:
        """Only the marked bins, which make up whole channels."""
        raise NotImplementedError

    def in_quantities(self, replacement: Replacement) -> Response | None:
        """With the solutions for the pivots written into the model; None if it cannot take them."""
        return None

    def multipliers(self, constraints: Constraints) -> Multipliers:
        return NO_MULTIPLIERS

    def is_clipped(self, x: Array) -> Array:
        """For each row, whether clipping or a floor holds any yield."""
        return np.zeros(len(x), bool)

    def compiled_with(self, constraints: Constraints, is_simplified: bool = False) -> Any:
        """The kernel's likelihood, or None if the kernel is absent or cannot do it."""
        return None

    def on_numpy(self) -> Response:
        return self

    def on_the_kernel(self) -> Response:
        """In a form that the kernel takes, even if that is much larger."""
        return self

    def unclipped(self) -> Response:
        return self

    def with_signed_clipping(self) -> Response:
        """With any clipping such that a negative signal stays negative."""
        return self

    def softened(self, softness: float) -> Response:
        """With any clipping or floor rounded off, in units of each bin's Poisson error."""
        return self

    def for_far_starts(self) -> Response:
        """With the same values, and derivatives that are cheaper but good enough far away."""
        return self
