#include "scanner.hpp"

Scanner::Scanner(const Cells& cells, const Constraints& terms, const ScanSettings& given)
    : model(cells), constraints(terms), settings(given), stride(padded(cells.parameters)),
      deviance(cells, terms), matrix(cells, terms), interpolated(stride, 1), is_input(stride),
      positions(nodes * stride), moves(positions), gradient(stride), yield_gradient(stride),
      features(nodes * cells.packs), sample_shifts(cells.packs), column(cells.bins),
      relaxed_column(column), change(column), relaxed(column), change_before(column) {
    for (Index parameter : cells.factor) interpolated[parameter] = 0;
    for (const Step& step : cells.formulas.steps)
        if (step.operation == Operation::parameter) is_input[step.a] = 1, interpolated[step.a] = 0;
    if (cells.formulas.count() > 0) probe.emplace(cells);
    profile.reserve(2 * nodes + 1);
}

// The distance from its centre at which a source's term turns concave.
double Scanner::inflection(Index source) const {
    const double epsilon = std::max(deviance.data.epsilon[source], 1e-50);
    return constraints.width[source] * std::sqrt(0.5 * deviance.data.variance[source]) / epsilon;
}

void Scanner::place_nodes(Index source, double budget) {
    const Index p = constraints.parameter[source];
    const double width = constraints.width[source], centre = deviance.data.aux[source];
    const double epsilon = std::max(deviance.data.epsilon[source], 1e-50),
                 tail = 2.0 * epsilon * epsilon;
    const double near = inflection(source);
    const double exponent = std::min(budget * tail / (1.0 + tail), largest_exponent);
    const double far = std::min(near * std::sqrt(std::expm1(exponent)), settings.farthest * width);
    const double low = std::max(bounds.lower[p], centre - far),
                 high = std::min(bounds.upper[p], centre + far);

    Index node = 0;
    const auto put = [&](double value) {
        positions[node++ * stride + p] = bounds.clip(p, std::min(std::max(value, low), high));
    };
    put(centre);
    for (double step : {-1.0, -0.5, 0.0, 0.5, 1.0})
        put(interpolated[p] ? step : centre + step * width);
    for (double side : {-1.0, 1.0}) {
        const double room = std::max(side < 0.0 ? centre - low : high - centre, 1e-300);
        double distance = std::min(near, 0.5 * room);
        const double ratio = std::sqrt(std::sqrt(room / distance));
        static_assert(outer_nodes == 5, "the ratio is a fourth root");
        for (Index i = 0; i < outer_nodes; ++i, distance *= ratio) put(centre + side * distance);
    }
}

// Adds to `moves` what the scales of one sample do, also to the shifts of the same parameter.
void Scanner::weigh_scales(Index sample) {
    const Yields& yields = deviance.yields;
    const auto& scales = model.scales;
    if (scales.start[sample] == scales.start[sample + 1]) return;
    std::fill(sample_shifts.begin(), sample_shifts.end(), Shift{});
    for (Index cell = model.first_cell[sample]; cell < model.first_cell[sample + 1]; ++cell)
        if (yields.counts(cell))
            yields.add_shifts(cell, deviance.slopes[model.bin[cell]] * yields.multiplier[cell],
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

// For every parameter at every node: Σ slopes × the exact change of the yields.
void Scanner::weigh_moves() {
    Yields& yields = deviance.yields;
    set_to_zero(yield_gradient);
    yields.pull_back(deviance.slopes.data(), yield_gradient.data());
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
    for (Index sample = 0; sample < model.samples; ++sample) weigh_scales(sample);
}

// The distance of the farthest node on one side that the bound does not rule out, or 0.
double Scanner::farthest_passing(Index source, double side, double allowance) const {
    const Index p = constraints.parameter[source];
    const double here = deviance.yields.x[p], term = deviance.term_at(source, here);
    const double rate = constraints.inverse_width[source] * constraints.inverse_width[source];
    double farthest = 0.0;
    for (Index node = 0; node < nodes; ++node) {
        const double position = positions[node * stride + p], distance = side * (position - here);
        const double usual = distance * distance * rate / deviance.data.variance[source];
        if (distance <= farthest || usual <= 0.01) continue;
        const double affordable =
            std::min(allowance, 0.25 * usual) + term - moves[node * stride + p];
        if (affordable > 0.0 && deviance.term_at(source, position) < affordable)
            farthest = distance;
    }
    return farthest;
}

// With each constraint's tangent Gaussian, and each bin's parabola through its saturated fit.
bool Scanner::factorise() {
    const Yields& yields = deviance.yields;
    for (Index bin = 0; bin < model.bins; ++bin) {
        const double expected = yields.expected[bin], slope = deviance.slopes[bin];
        const double own = poisson_deviance(expected, deviance.data.observed[bin]);
        matrix.noise[bin] =
            own > 1e-8 ? 4.0 * own / (slope * slope) : std::max(expected, no_events);
    }
    std::fill_n(matrix.prior.begin(), model.parameters, GaussNewton::unconstrained);
    for (Index i = 0; i < length(constraints.parameter); ++i) {
        const Index p = constraints.parameter[i];
        const double mean = constraints.counted[i] ? std::max(yields.x[p], 1e-10) : 1.0;
        matrix.prior[p] = constraints.width[i] * constraints.width[i] * mean / deviance.weight[i];
    }
    // A parameter on a bound counts as free to leave it, which can only favour a move.
    for (Index p = 0; p < model.parameters; ++p)
        if (bounds.lower[p] == bounds.upper[p]) matrix.prior[p] = 0.0;
    return matrix.factorise(yields);
}

// By evaluating the whole model there.
void Scanner::evaluate_change(Index p, Index node, double* result) {
    probed = deviance.yields.x;
    probed[p] = positions[node * stride + p];
    probe->move_to(probed.data());
    for (Index bin = 0; bin < model.bins; ++bin)
        result[bin] = probe->expected[bin] - deviance.yields.expected[bin];
}

void Scanner::weigh_input(Index p) {
    for (Index node = 0; node < nodes; ++node) {
        evaluate_change(p, node, change.data());
        moves[node * stride + p] = dot(deviance.slopes, change);
    }
}

void Scanner::change_of_yields(Index p, Index node, double* result) {
    const Yields& yields = deviance.yields;
    if (is_input[p]) return evaluate_change(p, node, result);
    if (!interpolated[p]) {
        const double step =
            (positions[node * stride + p] - yields.x[p]) / std::sqrt(matrix.prior[p]);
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

// Outwards from the minimum to the first node beyond `farthest`, with each segment's lowest place.
void Scanner::predict_profile(Index source, double side, double farthest) {
    const Index p = constraints.parameter[source];
    const double here = deviance.yields.x[p], term = deviance.term_at(source, here);
    std::array<std::pair<double, Index>, nodes> order;
    for (Index node = 0; node < nodes; ++node)
        order[node] = {side * (positions[node * stride + p] - here), node};
    std::sort(order.begin(), order.end());

    // Holding the source itself still is an update of rank one.
    matrix.scaled_column(p, column.data());
    matrix.solve_in_bins(column.data(), relaxed_column.data());
    const double left = std::max(1.0 - dot(column, relaxed_column), 1e-12);

    profile.assign(1, Place{here, 0.0, 0.0});
    set_to_zero(change_before);
    double reached = 0.0, square_before = 0.0, linear_before = 0.0;
    for (const auto& [distance, node] : order) {
        if (distance <= reached) continue;
        change_of_yields(p, node, change.data());
        matrix.solve_in_bins(change.data(), relaxed.data());
        add_multiple(relaxed, dot(relaxed_column, change) / left, relaxed_column);
        const double square = dot(change, relaxed), mixed = dot(change_before, relaxed);
        const double linear = dot(deviance.slopes, change), position = positions[node * stride + p];
        const Place before = profile.back(),
                    end{position, deviance.term_at(source, position) - term, linear + square};

        // Along the segment, rest = before.rest + slope × share + bend × share².
        const double bend = square_before + square - 2.0 * mixed;
        const double slope = linear - linear_before + 2.0 * (mixed - square_before);
        const double lowest =
            -(slope + (end.own - before.own) / (1.0 + settings.optimism)) / (2.0 * bend);
        const double share = lowest > 0.0 && lowest < 1.0 ? lowest : 0.5;
        const double between = before.position + share * (position - before.position);
        profile.push_back({between, deviance.term_at(source, between) - term,
                           before.rest + share * (slope + share * bend)});
        profile.push_back(end);

        if (distance > farthest) break;
        reached = distance, square_before = square, linear_before = linear;
        change_before.swap(change);
    }
}

Prediction Scanner::lowest_place(Index source, double allowance) const {
    Prediction best{profile[0].position, infinity};
    double highest = 0.0, highest_optimistic = 0.0;
    for (const Place& place : profile) {
        const double total = place.own + place.rest;
        const double optimistic = total + settings.optimism * std::min(place.rest, 0.0);
        const bool beyond_a_barrier =
            std::max(total, 0.0) + settings.barrier < highest ||
            std::max(optimistic, 0.0) + settings.barrier < highest_optimistic;
        const bool distant = std::abs(place.position - profile[0].position) > inflection(source);
        const bool counts =
            beyond_a_barrier || (distant && optimistic < 0.0) || total < -settings.barrier;
        if (counts && optimistic < std::min(allowance, best.rise))
            best = {place.position, optimistic};
        highest = std::max(highest, total);
        highest_optimistic = std::max(highest_optimistic, optimistic);
    }
    return best;
}

void Scanner::run(const Experiment& data, const Bounds& limits, const double* point,
                  const bool* wanted, double budget, double allowance, Prediction* found) {
    std::fill_n(found, 2 * constraints.singles, Prediction{0.0, infinity});
    deviance.data = data;
    bounds = limits;
    if (deviance.value(point) == infinity) return;
    deviance.gradient(gradient.data());
    for (Index node = 0; node < nodes; ++node)
        std::copy_n(deviance.yields.x.data(), stride, &positions[node * stride]);
    for (Index source = 0; source < constraints.singles; ++source)
        if (wanted[source]) place_nodes(source, budget);
    weigh_moves();

    bool factorised = false;
    for (Index source = 0; source < constraints.singles; ++source) {
        if (!wanted[source]) continue;
        if (is_input[constraints.parameter[source]]) weigh_input(constraints.parameter[source]);
        for (Index above = 0; above < 2; ++above) {
            const double side = above ? 1.0 : -1.0,
                         farthest = farthest_passing(source, side, allowance);
            if (farthest == 0.0) continue;
            if (!factorised && !(factorised = factorise())) return;
            predict_profile(source, side, farthest);
            found[2 * source + above] = lowest_place(source, allowance);
        }
    }
}
