#include "scanner.hpp"

Scanner::Scanner(const Cells& cells, const Constraints& terms, const ScanSettings& given)
    : model(cells), constraints(terms), settings(given), deviance(cells, terms),
      matrix(cells, terms), excursions(deviance.yields, nodes), gradient(padded(cells.parameters)),
      column(cells.bins), relaxed_column(column), change(column), relaxed(column),
      change_before(column) {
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
        excursions.position(p, node++) = bounds.clip(p, std::min(std::max(value, low), high));
    };
    put(centre);
    for (double step : {-1.0, -0.5, 0.0, 0.5, 1.0})
        put(excursions.is_interpolated(p) ? step : centre + step * width);
    for (double side : {-1.0, 1.0}) {
        const double room = std::max(side < 0.0 ? centre - low : high - centre, 1e-300);
        double distance = std::min(near, 0.5 * room);
        const double ratio = std::sqrt(std::sqrt(room / distance));
        static_assert(outer_nodes == 5, "the ratio is a fourth root");
        for (Index i = 0; i < outer_nodes; ++i, distance *= ratio) put(centre + side * distance);
    }
}

// The distance of the farthest node on one side that the bound does not rule out, or 0.
double Scanner::farthest_passing(Index source, double side, double allowance) const {
    const Index p = constraints.parameter[source];
    const double here = deviance.yields.x[p], term = deviance.term_at(source, here);
    const double rate = constraints.inverse_width[source] * constraints.inverse_width[source];
    double farthest = 0.0;
    for (Index node = 0; node < nodes; ++node) {
        const double position = excursions.position(p, node), distance = side * (position - here);
        const double usual = distance * distance * rate / deviance.data.variance[source];
        if (distance <= farthest || usual <= 0.01) continue;
        const double affordable =
            std::min(allowance, 0.25 * usual) + term - excursions.weighted(p, node);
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

// Outwards from the minimum to the first node beyond `farthest`, with each segment's lowest place.
void Scanner::predict_profile(Index source, double side, double farthest) {
    const Index p = constraints.parameter[source];
    const double here = deviance.yields.x[p], term = deviance.term_at(source, here);
    std::array<std::pair<double, Index>, nodes> order;
    for (Index node = 0; node < nodes; ++node)
        order[node] = {side * (excursions.position(p, node) - here), node};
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
        excursions.change_of_yields(p, node, column, std::sqrt(matrix.prior[p]), change.data());
        matrix.solve_in_bins(change.data(), relaxed.data());
        add_multiple(relaxed, dot(relaxed_column, change) / left, relaxed_column);
        const double square = dot(change, relaxed), mixed = dot(change_before, relaxed);
        const double linear = dot(deviance.slopes, change), position = excursions.position(p, node);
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
    excursions.stay();
    for (Index source = 0; source < constraints.singles; ++source)
        if (wanted[source]) place_nodes(source, budget);
    excursions.weigh(deviance.slopes);

    bool factorised = false;
    for (Index source = 0; source < constraints.singles; ++source) {
        if (!wanted[source]) continue;
        excursions.weigh_if_an_input(constraints.parameter[source], deviance.slopes);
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
