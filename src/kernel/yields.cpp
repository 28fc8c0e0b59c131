#include "yields.hpp"

Yields::Yields(const Cells& cells)
    : model(cells), x(cells.first_derived + cells.formulas.count()), derived(cells.formulas),
      features(cells.packs), scale(cells.samples), log_slope(cells.scales.blocks.size()),
      shifted(cells.cells), multiplier(cells.cells), passed(cells.cells, 1.0),
      unfloored(cells.floor.size()), rescaling(cells.floor.size(), 1.0), expected(cells.bins),
      sample_total(cells.samples), derived_total(cells.formulas.count()), shift_total(cells.packs),
      corners(cells.floor.size()), bin_corners(cells.bins), floor_slope(cells.floor.size(), 1.0),
      corner_bend(cells.floor.size()), bin_height(cells.bins), bin_passed(cells.bins, 1.0),
      lost_by_rounding(cells.bins), sum_moves(cells.samples),
      squares(cells.shaping.in_quadrature.empty() ? 0 : cells.parameters),
      with_errors(cells.floor.size()), renormalising(cells.packs * lanes) {}

double Yields::scale_of(Index sample) {
    const auto& scales = model.scales;
    Pack polynomials = all(1.0), exponents{};
    for (Index i = scales.start[sample]; i < scales.start[sample + 1]; ++i) {
        const Scale& block = scales.blocks[i];
        const Features& at = features[scales.column[i]];
        const Pack polynomial = block.polynomial(at), rate = block.rate(at);
        if (model.code.in_exponent) {
            exponents += rate * at.alpha + (polynomial - 1.0);
            log_slope[i] = block.polynomial_slope(at) + rate;
            continue;
        }
        polynomials *= polynomial;
        exponents += rate * at.alpha;
        log_slope[i] = block.polynomial_slope(at) / polynomial + rate;
    }
    for (Index i = model.exponents.start[sample]; i < model.exponents.start[sample + 1]; ++i)
        exponents += model.exponents.blocks[i].value(features[model.exponents.column[i]]);
    const double exponent = sum(exponents);
    return product(polynomials) * (exponent == 0.0 ? 1.0 : std::exp(exponent));
}

void Yields::move_to(const double* point) {
    std::copy_n(point, model.parameters, x.begin());
    double* quantities = x.data() + model.first_derived;
    derived.fill(x.data(), quantities);
    for (Index pack = 0; pack < model.packs; ++pack)
        features[pack] = Features(model.code, load(&x[pack * lanes]));

    const auto& shifts = model.shifts;
    const bool is_shaped = !model.floor.empty();
    expected = model.constant;
    for (Index sample = 0; sample < model.samples; ++sample) {
        scale[sample] = scale_of(sample);
        for (Index cell = model.first_cell[sample]; cell < model.first_cell[sample + 1]; ++cell) {
            Pack shift{};
            for (Index i = shifts.start[cell]; i < shifts.start[cell + 1]; ++i)
                shift += shifts.blocks[i].value(features[shifts.column[i]]);
            double total = sum(shift);
            model.for_each_derived_shift(cell, [&](const DerivedShift& own) {
                total += own.size * quantities[own.quantity];
            });
            shifted[cell] = model.nominal[cell] + total;
            multiplier[cell] = scale[sample] * factors_of(cell);
            if (is_shaped)
                unfloored[cell] = total;
            else
                expected[model.bin[cell]] += clipped(cell);
        }
        if (is_shaped) shape(sample);
    }
    if (is_shaped) {
        share_out_errors();
        for (Index cell = 0; cell < model.cells; ++cell) expected[model.bin[cell]] += clipped(cell);
    }
    for (Index bin = 0; bin < model.bins; ++bin)
        if (model.least_bin[bin] > -infinity) apply_bin_floor(bin);
}

void Yields::add_shift_slopes(Index cell, double weight, double* row) const {
    const Shift* blocks = model.shifts.blocks.data();
    const std::int32_t* column = model.shifts.column.data();
    const Features* at = features.data();
    weight *= passed[cell];
    for (Index i = model.shifts.start[cell], end = model.shifts.start[cell + 1]; i < end; ++i)
        add_to(row + column[i] * lanes, weight * blocks[i].slope(at[column[i]]));
    model.for_each_derived_shift(cell, [&](const DerivedShift& own) {
        derived.add_slopes(own.quantity, weight * own.size, row);
    });
}

inline void Yields::pull_back_shifts(Index cell, double weight) {
    add_shifts(cell, weight, shift_total.data());
    model.for_each_derived_shift(cell, [&](const DerivedShift& own) {
        derived_total[own.quantity] += weight * passed[cell] * own.size;
    });
}

void Yields::add_scale_slopes(Index sample, double total, double* row) const {
    const Pack* slopes = log_slope.data();
    const std::int32_t* column = model.scales.column.data();
    for (Index i = model.scales.start[sample], end = model.scales.start[sample + 1]; i < end; ++i)
        add_to(row + column[i] * lanes, total * slopes[i]);
}

void Yields::pull_back_exponents(Index sample, double total) {
    const Shift* blocks = model.exponents.blocks.data();
    const std::int32_t* column = model.exponents.column.data();
    Shift* sums = shift_total.data();
    for (Index i = model.exponents.start[sample], end = model.exponents.start[sample + 1]; i < end;
         ++i) {
        const Index pack = column[i];
        sums[pack].odd += total * blocks[i].odd;
        sums[pack].even += total * blocks[i].even;
    }
}

void Yields::add_exponent_slopes(Index sample, double total, double* row) const {
    const Shift* blocks = model.exponents.blocks.data();
    const std::int32_t* column = model.exponents.column.data();
    const Features* at = features.data();
    for (Index i = model.exponents.start[sample], end = model.exponents.start[sample + 1]; i < end;
         ++i)
        add_to(row + column[i] * lanes, total * blocks[i].slope(at[column[i]]));
}

void Yields::pull_back_renormalising(Index sample, double weighted_sum) {
    const Shaping& shaping = model.shaping;
    for (Index cell = model.first_cell[sample]; cell < shaping.first_error[sample]; ++cell)
        pull_back_shifts(cell, -weighted_sum / (shaping.total[sample] * shaping.weight[cell]));
}

void Yields::pull_back(const double* slopes, double* gradient) {
    std::fill(shift_total.begin(), shift_total.end(), Shift{});
    set_to_zero(derived_total);
    for (Index sample = 0; sample < model.samples; ++sample) {
        double total = 0.0, without_errors = 0.0;
        for (Index cell = model.first_cell[sample]; cell < model.first_cell[sample + 1]; ++cell) {
            if (!counts(cell)) continue;
            const double slope = slopes[model.bin[cell]] * bin_passed[model.bin[cell]],
                         weight = slope * multiplier[cell];
            total += weight * shifted[cell];
            if (sum_moves[sample] && cell < model.shaping.first_error[sample])
                without_errors = total;
            pull_back_shifts(cell, weight);
            if (with_round_corners && !corners.empty()) {
                const bool bends = floor_slope[cell] > 0.0 && floor_slope[cell] < 1.0;
                corner_bend[cell] = bends ? weight * rescaling[cell] / corners[cell].width : 0.0;
            }
            const double without_factors = slope * scale[sample] * shifted[cell];
            for (Index i = model.first_factor[cell]; i < model.first_factor[cell + 1]; ++i) {
                const Index place = model.factor[i], d = place - model.first_derived;
                (d < 0 ? gradient[place] : derived_total[d]) +=
                    without_factors * factors_of(cell, i);
            }
        }
        if (sum_moves[sample]) pull_back_renormalising(sample, without_errors);
        sample_total[sample] = total;
        add_scale_slopes(sample, total, gradient);
        pull_back_exponents(sample, total);
    }
    for (Index pack = 0; pack < model.packs; ++pack)
        add_to(gradient + pack * lanes, shift_total[pack].slope(features[pack]));
    for (Index d = 0; d < length(derived_total); ++d)
        derived.add_slopes(d, derived_total[d], gradient);
}

void Yields::add_bends(double* bends) const {
    const auto& scales = model.scales;
    for (Index sample = 0; sample < model.samples; ++sample) {
        const double total = sample_total[sample];
        for (Index i = scales.start[sample], end = scales.start[sample + 1]; i < end; ++i) {
            const Scale& block = scales.blocks[i];
            const Features& at = features[scales.column[i]];
            const Pack rate = block.rate(at);
            const Pack bend = model.code.in_exponent
                                  ? block.polynomial_bend(at) + log_slope[i] * log_slope[i]
                                  : block.polynomial_bend(at) / block.polynomial(at) + rate * rate;
            add_to(bends + scales.column[i] * lanes, total * bend);
        }
    }
    for (Index pack = 0; pack < model.packs; ++pack)
        add_to(bends + pack * lanes, shift_total[pack].even * features[pack].even_bend);
    for (Index cell = 0; with_round_corners && cell < length(corners); ++cell) {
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
    set_to_zero(with_errors);
    const bool is_shaped = !model.floor.empty();
    for (Index sample = 0; sample < model.samples; ++sample) {
        if (sum_moves[sample]) {
            set_to_zero(renormalising);
            add_renormalising_slopes(sample, 1.0, renormalising.data());
        }
        // From the last cell, so that an error cell shares the work of the one beside it.
        for (Index cell = model.first_cell[sample + 1] - 1; cell >= model.first_cell[sample];
             --cell) {
            if (!counts(cell)) continue;
            double* row = rows + model.bin[cell] * stride;
            const double passing = bin_passed[model.bin[cell]],
                         value = passing * multiplier[cell] * shifted[cell];
            if (is_shaped && cell >= model.shaping.first_error[sample]) {
                with_errors[model.shaping.beside[cell]] += value;
            } else {
                add_shift_slopes(cell, passing * multiplier[cell], row);
                const double scaled = is_shaped ? value + with_errors[cell] : value;
                add_scale_slopes(sample, scaled, row);
                add_exponent_slopes(sample, scaled, row);
                if (sum_moves[sample])
                    add_multiple(row, value, renormalising.data(), length(renormalising));
            }
            for (Index i = model.first_factor[cell]; i < model.first_factor[cell + 1]; ++i) {
                const double others = passing * scale[sample] * shifted[cell] * factors_of(cell, i);
                for_each_input(i, others, [&](Index p, double slope) {
                    (p < model.shared ? row[p] : local[p - model.shared]) += slope;
                });
            }
        }
    }
}
