#include "yields.hpp"

Yields::Yields(const Cells& cells)
    : model(cells), x(padded(cells.parameters)), features(cells.packs), scale(cells.samples),
      log_slope(cells.scales.blocks.size()), shifted(cells.cells), multiplier(cells.cells),
      expected(cells.bins), sample_total(cells.samples), shift_total(cells.packs),
      bin_clipped(cells.bins) {}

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
            const double without_factors = slope * scale[sample] * shifted[cell];
            for (Index i = model.first_factor[cell]; i < model.first_factor[cell + 1]; ++i)
                gradient[model.factor[i]] += without_factors * factors_of(cell, i);
        }
        sample_total[sample] = total;
        add_scale_slopes(sample, total, gradient);
    }
    for (Index pack = 0; pack < model.packs; ++pack)
        add_to(gradient + pack * lanes, shift_total[pack].slope(features[pack]));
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
}
