#include "excursions.hpp"

Excursions::Excursions(Yields& at, Index node_count)
    : model(at.model), yields(at), nodes(node_count), stride(padded(model.parameters)),
      interpolated(stride, 1), is_input(stride), positions(nodes * stride), moves(positions),
      yield_gradient(stride), change(model.bins), features(nodes * model.packs),
      sample_shifts(model.packs) {
    for (Index place : model.factor)
        if (place < model.first_derived) interpolated[place] = 0;
    for (Index input : model.formulas.input) is_input[input] = 1, interpolated[input] = 0;
    if (model.formulas.count() > 0) probe.emplace(model);
}

void Excursions::stay() {
    for (Index node = 0; node < nodes; ++node)
        std::copy_n(yields.x.data(), stride, &positions[node * stride]);
}

// Adds to `moves` what the scales of one sample do, also to the shifts of the same parameter.
void Excursions::weigh_scales(Index sample, const Numbers& slopes) {
    const auto& scales = model.scales;
    if (scales.start[sample] == scales.start[sample + 1]) return;
    std::fill(sample_shifts.begin(), sample_shifts.end(), Shift{});
    for (Index cell = model.first_cell[sample]; cell < model.first_cell[sample + 1]; ++cell)
        if (yields.counts(cell))
            yields.add_shifts(cell, slopes[model.bin[cell]] * yields.multiplier[cell],
                              sample_shifts.data());

    for (Index i = scales.start[sample]; i < scales.start[sample + 1]; ++i) {
        const Index pack = scales.column[i];
        const Scale block = scales.blocks[i];
        const Shift shifts = sample_shifts[pack];
        const Features& here = yields.features[pack];
        const Pack inverse = 1.0 / block.base(here, model.code),
                   exponent = block.exponent(here, model.code);
        const Pack unshifted = yields.sample_total[sample] - shifts.value(here);
        for (Index node = 0; node < nodes; ++node) {
            const Features& there = features[node * model.packs + pack];
            const Pack ratio = block.base(there, model.code) * inverse *
                               limited_exp(block.exponent(there, model.code) - exponent);
            add_to(&moves[node * stride + pack * lanes],
                   (ratio - 1.0) * (unshifted + shifts.value(there)));
        }
    }
}

void Excursions::weigh(const Numbers& slopes) {
    set_to_zero(yield_gradient);
    yields.pull_back(slopes.data(), yield_gradient.data());
    for (Index node = 0; node < nodes; ++node) {
        const double* there = &positions[node * stride];
        double* move = &moves[node * stride];
        for (Index p = 0; p < stride; ++p)
            move[p] = interpolated[p] ? 0.0 : yield_gradient[p] * (there[p] - yields.x[p]);
        for (Index pack = 0; pack < model.packs; ++pack) {
            const Features& at = features[node * model.packs + pack] =
                Features(model.code, load(there + pack * lanes));
            const Shift& total = yields.shift_total[pack];
            add_to(move + pack * lanes, total.value(at) - total.value(yields.features[pack]));
        }
    }
    for (Index sample = 0; sample < model.samples; ++sample) weigh_scales(sample, slopes);
}

// By evaluating the whole model there.
void Excursions::evaluate_change(Index p, Index node, double* result) {
    probed = yields.x;
    probed[p] = positions[node * stride + p];
    probe->move_to(probed.data());
    for (Index bin = 0; bin < model.bins; ++bin)
        result[bin] = probe->expected[bin] - yields.expected[bin];
}

void Excursions::weigh_if_an_input(Index p, const Numbers& slopes) {
    for (Index node = 0; is_input[p] && node < nodes; ++node) {
        evaluate_change(p, node, change.data());
        moves[node * stride + p] = dot(slopes, change);
    }
}

void Excursions::change_of_yields(Index p, Index node, const Numbers& column, double unit,
                                  double* result) {
    if (is_input[p]) return evaluate_change(p, node, result);
    if (!interpolated[p]) {
        const double step = (positions[node * stride + p] - yields.x[p]) / unit;
        for (Index bin = 0; bin < model.bins; ++bin) result[bin] = step * column[bin];
        return;
    }
    std::fill_n(result, model.bins, 0.0);
    const Index pack = p / lanes, lane = p % lanes;
    if (pack >= model.packs) return;
    const Features &here = yields.features[pack], &there = features[node * model.packs + pack];
    const double odd = there.odd[lane] - here.odd[lane], even = there.even[lane] - here.even[lane];
    for (Index sample = 0; sample < model.samples; ++sample) {
        double ratio = 1.0;
        if (const Index i = model.scales.find(sample, p); i >= 0) {
            const Scale& block = model.scales.blocks[i];
            const Interpolation& code = model.code;
            const Pack exponent = block.exponent(there, code) - block.exponent(here, code);
            ratio =
                (block.base(there, code) / block.base(here, code) * limited_exp(exponent))[lane];
        }
        for (Index cell = model.first_cell[sample]; cell < model.first_cell[sample + 1]; ++cell) {
            const Index i = model.shifts.find(cell, p);
            if ((i < 0 && ratio == 1.0) || !yields.counts(cell)) continue;
            double shift = i < 0 ? 0.0
                                 : model.shifts.blocks[i].odd[lane] * odd +
                                       model.shifts.blocks[i].even[lane] * even;
            if (i >= 0 && !model.floor.empty()) {
                const double now = yields.unfloored[cell], floor = model.floor[cell];
                const double then = model.shaping.logarithmic[cell]
                                        ? now * std::exp(std::min(shift, largest_exponent))
                                        : now + shift;
                shift = yields.rescaling[cell] * (std::max(then, floor) - std::max(now, floor));
            }
            result[model.bin[cell]] +=
                yields.multiplier[cell] * (ratio * shift + (ratio - 1.0) * yields.shifted[cell]);
        }
    }
}
