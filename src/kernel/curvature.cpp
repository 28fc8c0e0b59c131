// The exact second derivatives of the yields, for uncertainties and for Newton's method.
#include "yields.hpp"

void SplitMatrix::add_twice(Index p, Index q, double value) const {
    const auto [first, last] = std::minmax(position[p], position[q]);
    if (last < shared) {
        top[first * shared + last] += value;
        top[last * shared + first] += value;
    } else if (first < shared) {
        cross[(last - shared) * shared + first] += value;
    } else if (first == last) {
        local[last - shared] += 2.0 * value;
    }
}

namespace {

// Each factor of a cell against the interpolated parameters, and against its other factors.
void add_factor_terms(const Yields& yields, Index sample, Index cell, double slope, Numbers& row,
                      const SplitMatrix& matrix) {
    const Cells& model = yields.model;
    const Index first = model.first_factor[cell], end = model.first_factor[cell + 1];
    if (first == end) return;
    const double weight = slope * yields.scale[sample], total = weight * yields.shifted[cell];
    set_to_zero(row);
    yields.add_shift_slopes(cell, weight, row.data());
    yields.add_scale_slopes(sample, total, row.data());
    for (Index i = first; i < end; ++i) {
        const double others = yields.factors_of(cell, i);
        yields.for_each_input(i, 1.0, [&](Index input, double own) {
            for (Index p = 0; p < std::min(length(row), model.parameters); ++p)
                if (row[p] != 0.0) matrix.add_twice(input, p, own * others * row[p]);
            for (Index j = first; j < i; ++j)
                yields.for_each_input(
                    j, own * total * yields.factors_of(cell, i, j),
                    [&](Index p, double both) { matrix.add_twice(input, p, both); });
        });
    }
}

} // namespace

void add_curvature(Yields& yields, const double* slopes, const SplitMatrix& matrix) {
    const Cells& model = yields.model;
    const Index width = model.packs * lanes, used = std::min(width, model.parameters);
    Numbers unused(padded(model.parameters)), bends(width), log_slopes(width), others(width);
    Numbers row(width), half(width * width); // the interpolated block is half + its transpose
    yields.derived.drop_steep_slopes();
    yields.pull_back(slopes, unused.data());
    yields.add_bends(bends.data());

    // Each scale of a sample against its other scales, and against all its shifts.
    for (Index sample = 0; sample < model.samples; ++sample) {
        const double total = yields.sample_total[sample];
        set_to_zero(log_slopes);
        set_to_zero(others);
        yields.add_scale_slopes(sample, 1.0, log_slopes.data());
        yields.add_scale_slopes(sample, 0.5 * total, others.data());
        for (Index cell = model.first_cell[sample]; cell < model.first_cell[sample + 1]; ++cell) {
            if (!yields.counts(cell)) continue;
            const double slope = slopes[model.bin[cell]];
            yields.add_shift_slopes(cell, slope * yields.multiplier[cell], others.data());
            add_factor_terms(yields, sample, cell, slope, row, matrix);
        }
        for (Index p = 0; p < used; ++p) {
            if (log_slopes[p] == 0.0) continue;
            add_multiple(&half[p * width], log_slopes[p], others.data(), width);
            bends[p] -= total * log_slopes[p] * log_slopes[p]; // the bend has this already
        }
    }
    for (Index p = 0; p < used; ++p) {
        half[p * width + p] += 0.5 * bends[p];
        for (Index q = 0; q < used; ++q)
            if (half[p * width + q] != 0.0) matrix.add_twice(p, q, half[p * width + q]);
    }
}
