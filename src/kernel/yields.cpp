#include "yields.hpp"

Yields::Yields(const Cells& cells, bool is_to_derive)
    : model(cells), x(padded(cells.parameters)), features(cells.packs), scale(cells.samples),
      log_slope(cells.scales.blocks.size()), shifted(cells.cells), multiplier(cells.cells),
      unfloored(cells.floor.size()), passed(cells.cells, 1.0), expected(cells.bins),
      sample_total(cells.samples), shift_total(cells.packs),
      derives(is_to_derive && cells.formulas.count() > 0), derived(cells.formulas),
      corners(cells.floor.size()), corner_bend(cells.floor.size()), bin_clipped(cells.bins) {}

void Yields::apply_floor(Index cell) {
    unfloored[cell] = shifted[cell];
    if (model.floor[cell] == -infinity) return;
    const Corner corner = with_round_corners ? corners[cell] : Corner{};
    const double height = shifted[cell] - model.floor[cell];
    passed[cell] = corner.slope(height);
    shifted[cell] = model.floor[cell] + corner.value(height);
}

double Yields::round_corners(const double* slopes, double stiffness) {
    double change = 0.0;
    for (Index cell = 0; cell < length(corners); ++cell) {
        const double slope = std::abs(slopes[model.bin[cell]]), size = model.shift_size[cell];
        const double scaled = std::abs(multiplier[cell]);
        change += slope * scaled * (std::max(unfloored[cell], model.floor[cell]) - shifted[cell]);
        const double width = std::max(slope, 0.1) * scaled * size * size / stiffness;
        corners[cell] = {std::min(width, 2.0 * size / stiffness), passed[cell]};
    }
    return change;
}

double Yields::scale_of(Index sample) {
    const auto& scales = model.scales;
    Pack polynomials = all(1.0), exponents{};
    for (Index i = scales.start[sample]; i < scales.start[sample + 1]; ++i) {
        const Scale& block = scales.blocks[i];
        const Features& at = features[scales.column[i]];
        const Pack polynomial = block.polynomial(at), rate = block.rate(at);
        polynomials *= polynomial;
        exponents += rate * at.alpha;
        log_slope[i] = block.polynomial_slope(at) / polynomial + rate;
    }
    const double exponent = sum(exponents);
    return product(polynomials) * (exponent == 0.0 ? 1.0 : std::exp(exponent));
}

void Yields::move_to(const double* point) {
    std::copy_n(point, model.parameters, x.begin());
    if (derives) derived.fill(x.data());
    for (Index pack = 0; pack < model.packs; ++pack)
        features[pack] = Features(model.code, load(&x[pack * lanes]));

    const auto& shifts = model.shifts;
    expected = model.constant;
    for (Index sample = 0; sample < model.samples; ++sample) {
        scale[sample] = scale_of(sample);
        for (Index cell = model.first_cell[sample]; cell < model.first_cell[sample + 1]; ++cell) {
            Pack shift{};
            for (Index i = shifts.start[cell]; i < shifts.start[cell + 1]; ++i)
                shift += shifts.blocks[i].value(features[shifts.column[i]]);
            shifted[cell] = model.nominal[cell] + sum(shift);
            if (!model.floor.empty()) apply_floor(cell);
            multiplier[cell] = scale[sample] * factors_of(cell);
            expected[model.bin[cell]] += clipped(cell);
        }
    }
    for (Index bin = 0; bin < model.bins; ++bin) {
        bin_clipped[bin] = expected[bin] < model.least_bin;
        if (bin_clipped[bin]) expected[bin] = model.least_bin;
    }
}

void Yields::add_shift_slopes(Index cell, double weight, double* row) const {
    const Shift* blocks = model.shifts.blocks.data();
    const std::int32_t* column = model.shifts.column.data();
    const Features* at = features.data();
    weight *= passed[cell];
    for (Index i = model.shifts.start[cell], end = model.shifts.start[cell + 1]; i < end; ++i)
        add_to(row + column[i] * lanes, weight * blocks[i].slope(at[column[i]]));
}

void Yields::add_scale_slopes(Index sample, double total, double* row) const {
    const Pack* slopes = log_slope.data();
    const std::int32_t* column = model.scales.column.data();
    for (Index i = model.scales.start[sample], end = model.scales.start[sample + 1]; i < end; ++i)
        add_to(row + column[i] * lanes, total * slopes[i]);
}

void Yields::pull_back(const double* slopes, double* gradient) {
    std::fill(shift_total.begin(), shift_total.end(), Shift{});
    for (Index sample = 0; sample < model.samples; ++sample) {
        double total = 0.0;
        for (Index cell = model.first_cell[sample]; cell < model.first_cell[sample + 1]; ++cell) {
            if (!counts(cell)) continue;
            const double slope = slopes[model.bin[cell]], weight = slope * multiplier[cell];
            total += weight * shifted[cell];
            add_shifts(cell, weight, shift_total.data());
            if (with_round_corners) {
                const bool bends = passed[cell] > 0.0 && passed[cell] < 1.0;
                corner_bend[cell] = bends ? weight / corners[cell].width : 0.0;
            }
            const double without_factors = slope * scale[sample] * shifted[cell];
            for (Index i = model.first_factor[cell]; i < model.first_factor[cell + 1]; ++i)
                gradient[model.factor[i]] += without_factors * factors_of(cell, i);
        }
        sample_total[sample] = total;
        add_scale_slopes(sample, total, gradient);
    }
    for (Index pack = 0; pack < model.packs; ++pack)
        add_to(gradient + pack * lanes, shift_total[pack].slope(features[pack]));
    if (derives) derived.fold(gradient);
}

void Yields::add_bends(double* bends) const {
    const auto& scales = model.scales;
    for (Index sample = 0; sample < model.samples; ++sample) {
        const double total = sample_total[sample];
        for (Index i = scales.start[sample], end = scales.start[sample + 1]; i < end; ++i) {
            const Scale& block = scales.blocks[i];
            const Features& at = features[scales.column[i]];
            const Pack rate = block.rate(at);
            const Pack bend = block.polynomial_bend(at) / block.polynomial(at) + rate * rate;
            add_to(bends + scales.column[i] * lanes, total * bend);
        }
    }
    for (Index pack = 0; pack < model.packs; ++pack)
        add_to(bends + pack * lanes, shift_total[pack].even * features[pack].even_bend);
    for (Index cell = 0; with_round_corners && cell < model.cells; ++cell) {
        const auto& shifts = model.shifts;
        for (Index i = shifts.start[cell]; corner_bend[cell] > 0.0 && i < shifts.start[cell + 1];
             ++i) {
            const Pack slope = shifts.blocks[i].slope(features[shifts.column[i]]);
            add_to(bends + shifts.column[i] * lanes, corner_bend[cell] * slope * slope);
        }
    }
}

void Yields::jacobian(double* rows, Index stride, double* local) const {
    std::fill_n(rows, model.bins * stride, 0.0);
    std::fill_n(local, model.parameters - model.shared, 0.0);
    for (Index sample = 0; sample < model.samples; ++sample) {
        for (Index cell = model.first_cell[sample]; cell < model.first_cell[sample + 1]; ++cell) {
            if (!counts(cell)) continue;
            double* row = rows + model.bin[cell] * stride;
            add_shift_slopes(cell, multiplier[cell], row);
            add_scale_slopes(sample, multiplier[cell] * shifted[cell], row);
            for (Index i = model.first_factor[cell]; i < model.first_factor[cell + 1]; ++i) {
                const Index p = model.factor[i];
                double& entry = p < model.shared ? row[p] : local[p - model.shared];
                entry += scale[sample] * shifted[cell] * factors_of(cell, i);
            }
        }
    }
    for (Index bin = 0; derives && bin < model.bins; ++bin) derived.fold(rows + bin * stride);
}
