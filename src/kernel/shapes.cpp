// What can happen to a cell between its shifts and its factors: likelihood/shapes.py, as loops.
#include "yields.hpp"

// From the sum of its shifts, which `unfloored` holds so far.
void Yields::morph(Index cell) {
    const double shift = unfloored[cell], nominal = model.nominal[cell], floor = model.floor[cell];
    const bool in_logarithms = model.shaping.logarithmic[cell];
    shifted[cell] = unfloored[cell] = in_logarithms ? nominal * std::exp(shift) : nominal + shift;
    passed[cell] = in_logarithms ? shifted[cell] : 1.0;
    if (floor == -infinity) return;
    const Corner corner = with_round_corners ? corners[cell] : Corner{};
    const double height = shifted[cell] - floor;
    floor_slope[cell] = corner.slope(height);
    passed[cell] *= floor_slope[cell];
    shifted[cell] = floor + corner.value(height);
}

void Yields::shape(Index sample) {
    const Shaping& shaping = model.shaping;
    const Index first = model.first_cell[sample], end = shaping.first_error[sample];
    double sum = 0.0;
    bool is_moved = !shaping.keeps_its_sum[sample];
    for (Index cell = first; cell < end; ++cell) {
        morph(cell);
        sum += shifted[cell];
        is_moved |= floor_slope[cell] != 1.0 && model.shift_size[cell] > 0.0;
    }
    const double total = shaping.total[sample], ratio = total > 0.0 ? total / sum : 1.0;
    sum_moves[sample] = total > 0.0 && is_moved;
    for (Index cell = first; cell < end; ++cell) {
        rescaling[cell] = ratio * shaping.weight[cell];
        shifted[cell] *= rescaling[cell];
        passed[cell] *= rescaling[cell];
    }
}

// The errors u that a parameter x scales add x √Σu². Each cell is given the part x u × u / √Σu²,
// whose first derivatives are right with its last factor held constant.
void Yields::share_out_errors() {
    const Shaping& shaping = model.shaping;
    const auto last = [&](Index cell) { return model.first_factor[cell + 1] - 1; };
    for (const auto& [cell, sample] : shaping.in_quadrature)
        squares[model.factor[last(cell)]] = 0.0;
    for (const auto& [cell, sample] : shaping.in_quadrature) {
        const double error = model.nominal[cell] * scale[sample] * factors_of(cell, last(cell));
        squares[model.factor[last(cell)]] += error * error;
        shifted[cell] = error;
    }
    for (const auto& [cell, sample] : shaping.in_quadrature) {
        const double square = squares[model.factor[last(cell)]];
        shifted[cell] =
            model.nominal[cell] * (square > 0.0 ? shifted[cell] / std::sqrt(square) : 1.0);
    }
}

// row += weight × the slopes of the logarithm of the factor that restores the sample's total.
void Yields::add_renormalising_slopes(Index sample, double weight, double* row) const {
    const Shaping& shaping = model.shaping;
    for (Index cell = model.first_cell[sample]; cell < shaping.first_error[sample]; ++cell)
        add_shift_slopes(cell, -weight / (shaping.total[sample] * shaping.weight[cell]), row);
}

void Yields::apply_bin_floor(Index bin) {
    const Corner corner = with_round_corners ? bin_corners[bin] : Corner{};
    const double least = model.least_bin[bin];
    bin_height[bin] = expected[bin] - least;
    bin_passed[bin] = corner.slope(bin_height[bin]);
    if (corner.width > 0.0 || bin_height[bin] < 0.0)
        expected[bin] = least + corner.value(bin_height[bin]);
}

double Yields::with_sharp_corners(Index bin) const { return expected[bin] + lost_by_rounding[bin]; }

double Yields::round_corners(const double* slopes, const double* observed, double stiffness) {
    double change = 0.0;
    const auto renewed = [&](double slope, double scaled, double size, double passing) {
        const double width = std::max(slope, 0.1) * scaled * size * size / stiffness;
        return Corner{std::min(width, 2.0 * size / stiffness), passing};
    };
    set_to_zero(lost_by_rounding);
    for (Index cell = 0; cell < length(corners); ++cell) {
        const double floor = model.floor[cell], height = unfloored[cell] - floor;
        if (floor == -infinity || model.shaping.logarithmic[cell]) continue;
        const Corner old = with_round_corners ? corners[cell] : Corner{};
        const double slope = std::abs(slopes[model.bin[cell]]),
                     scaled = multiplier[cell] * rescaling[cell];
        const double lost = scaled * (std::max(height, 0.0) - old.value(height));
        lost_by_rounding[model.bin[cell]] += lost;
        change += slope * std::abs(lost);
        corners[cell] = renewed(slope, std::abs(scaled), model.shift_size[cell], floor_slope[cell]);
    }
    // With events in it, a bin keeps away from its floor by itself.
    for (Index bin = 0; bin < model.bins; ++bin) {
        if (model.least_bin[bin] == -infinity || observed[bin] > no_events) continue;
        const double lost = model.least_bin[bin] + std::max(bin_height[bin], 0.0) - expected[bin];
        lost_by_rounding[bin] += lost;
        change += std::abs(slopes[bin] * lost);
        bin_corners[bin] = renewed(std::abs(slopes[bin]), 1.0, model.size[bin], bin_passed[bin]);
    }
    return change;
}

double Yields::variance_of_corner(Index bin, double slope) const {
    const double own = bin_passed[bin];
    const bool bends = with_round_corners && own > 0.0 && own < 1.0 && slope > 0.0;
    return bends ? 2.0 * own * own * bin_corners[bin].width / slope : infinity;
}
