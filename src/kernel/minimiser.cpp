#include "minimiser.hpp"

namespace {

constexpr Index most_steps = 300, most_rough_steps = 60, most_trials = 40, most_pairs = 10;
constexpr Index steps_per_matrix = 8;
constexpr double far_from_minimum = 2.0; // a promise after which matrix and pairs are out of date
constexpr double sufficient = 0.01;      // the share of its promise that a step must keep
constexpr double rounding = 1e-10;       // of the deviance
constexpr double negligible = 1e-7;      // a promise that ends a fit which can get no further
constexpr double nudge = 0.03;           // off a saddle, in widths of each constraint
constexpr double lower_than_saddle = 1e-6;
constexpr Index most_steps_in_rounding = 12, most_tightenings = 12;
constexpr double first_stiffness = 50.0; // of a rounded floor; that of a unit constraint is 2
constexpr double corner_error = 1e-5;    // the most that rounded floors may leave in the deviance

} // namespace

Minimiser::Minimiser(const Cells& cells, const Constraints& constraints)
    : x(padded(cells.parameters)), count(cells.parameters), deviance(cells, constraints),
      matrix(cells, constraints), gradient(x), direction(x), trial(x), bends(x), work(x), kept(x),
      floor(cells.bins), held(count), held_before(count), pairs(most_pairs, Pair{x, x, 0.0, 0.0}) {}

// The variances that make the Gauss-Newton matrix half the Hessian, as nearly as it can be while
// it stays positive definite.
void Minimiser::set_variances() {
    const Constraints& constraints = deviance.constraints;
    const Numbers& expected = deviance.yields.expected;
    for (Index bin = 0; bin < length(expected); ++bin) {
        // The deviance of an empty bin is a straight line, so some curvature is lent to it.
        const double exact = deviance.has_wall(bin)
                                 ? deviance.walls[bin].variance()
                                 : expected[bin] * expected[bin] / deviance.data.observed[bin];
        const double corner = deviance.yields.variance_of_corner(bin, deviance.slopes[bin]);
        matrix.noise[bin] = std::min({exact, corner, 2.0 * std::abs(expected[bin]) + 1.0});
    }
    std::fill_n(matrix.prior.begin(), count, GaussNewton::unconstrained);
    for (Index i = 0; i < length(constraints.parameter); ++i) {
        const Index p = constraints.parameter[i];
        const double rate = constraints.inverse_width[i] * constraints.inverse_width[i];
        double tangent = deviance.weight[i] * rate;
        if (constraints.counted[i]) {
            const double mean = x[p] * rate, seen = deviance.data.aux[i] * rate;
            tangent *= rate * std::max(seen > no_events ? seen / (mean * mean) : 0.0,
                                       1.0 / (2.0 * mean + 1.0));
        }
        matrix.prior[p] = 1.0 / (tangent + 0.5 * std::max(bends[p], 0.0));
    }
    for (Index p = 0; p < count; ++p)
        if (held[p]) matrix.prior[p] = 0.0;
}

bool Minimiser::would_leave(Index p, double heading) const {
    return (x[p] <= bounds.lower[p] && heading < 0.0) || (x[p] >= bounds.upper[p] && heading > 0.0);
}

bool Minimiser::could_release() const {
    for (Index p = 0; p < count; ++p)
        if (held[p] && gradient[p] != 0.0 && !would_leave(p, -gradient[p])) return true;
    return false;
}

// Choose the parameters to hold, and factorise the matrix of the others.
bool Minimiser::refresh() {
    held_before = held;
    bool on_a_bound = false;
    for (Index p = 0; p < count; ++p) {
        held[p] = bounds.lower[p] == bounds.upper[p] || would_leave(p, -gradient[p]);
        on_a_bound |= !held[p] && (x[p] <= bounds.lower[p] || x[p] >= bounds.upper[p]);
    }
    set_to_zero(bends);
    deviance.yields.add_bends(bends.data());
    for (bool more_held = true; more_held;) {
        set_variances();
        if (!matrix.factorise(deviance.yields)) return false;
        more_held = false;
        if (!on_a_bound) break;
        matrix.solve(gradient.data(), work.data());
        for (Index p = 0; p < count; ++p)
            if (!held[p] && would_leave(p, -work[p])) held[p] = more_held = true;
    }
    if (held != held_before) stored = 0;
    return true;
}

// Sets the direction, and returns the fall in deviance that its slope promises.
double Minimiser::find_direction() {
    const auto pair = [&](Index age) -> Pair& {
        return pairs[(newest - age + most_pairs) % most_pairs];
    };
    work = gradient;
    for (Index age = 0; age < stored; ++age) {
        Pair& own = pair(age);
        own.share = own.inverse_curvature * dot(own.step, work);
        add_multiple(work, -own.share, own.change);
    }
    matrix.solve(work.data(), direction.data());
    for (double& entry : direction) entry *= -0.5;
    for (Index age = stored - 1; age >= 0; --age) {
        const Pair& own = pair(age);
        add_multiple(direction, -own.share - own.inverse_curvature * dot(own.change, direction),
                     own.step);
    }
    return -dot(gradient, direction);
}

// Without the pairs, which take a kink for an enormous curvature.
double Minimiser::plain_promise() {
    matrix.solve(gradient.data(), work.data());
    return 0.5 * dot(gradient.data(), work.data(), count);
}

// One step may take a yield only so far below its count: nearer to zero it would be trapped.
void Minimiser::set_floor() {
    for (Index bin = 0; bin < length(floor); ++bin) {
        const double lower = std::min(deviance.yields.expected[bin], deviance.data.observed[bin]);
        floor[bin] = deviance.has_wall(bin) ? -infinity : 0.05 * lower;
    }
}

double Minimiser::try_share(double share) {
    for (Index p = 0; p < count; ++p) trial[p] = bounds.clip(p, x[p] + share * direction[p]);
    const double found = deviance.value(trial.data());
    for (Index bin = 0; bin < length(floor); ++bin)
        if (deviance.yields.expected[bin] < floor[bin]) return infinity;
    return found;
}

double Minimiser::share_to_first_bound() const {
    double first = infinity;
    for (Index p = 0; p < count; ++p) {
        const double end = x[p] + direction[p], inside = bounds.clip(p, end);
        if (inside != end && inside != x[p])
            first = std::min(first, (inside - x[p]) / direction[p]);
    }
    return first * (1.0 + 1e-12); // so that it lands on the bound exactly
}

// Shorten the step until it descends. If the deviance falls as fast as its slope, lengthen it.
bool Minimiser::line_search(double promise) {
    const double to_bound = share_to_first_bound(), noise = rounding + 1e-13 * value;
    double share = 1.0;
    for (Index attempt = 0; attempt < most_trials; ++attempt) {
        double lowest = try_share(share);
        const double fall = value - lowest, promised = share * promise;
        if (fall >= sufficient * promised || (promise < 10.0 * noise && fall >= -noise)) {
            if (attempt == 0 && fall > 0.9 * promise && promise > 1e3 * noise) {
                for (double next; share < 1e3 && (next = try_share(3.0 * share)) < lowest;
                     share *= 3.0)
                    lowest = next;
                try_share(share);
            }
            accept(lowest);
            return true;
        }
        // The minimum of the parabola through both ends, within safe limits.
        const double shorter =
            share *
            (lowest == infinity ? 0.5 : std::clamp(0.5 * promised / (promised - fall), 0.1, 0.5));
        share = share > to_bound && (shorter < to_bound || attempt > 0) ? to_bound : shorter;
    }
    return false;
}

// Move to the trial point, which was evaluated last, and remember the curvature on the way.
void Minimiser::accept(double trial_value) {
    const Index next = (newest + 1) % most_pairs;
    Pair& pair = pairs[next];
    stored = std::min(stored, most_pairs - 1);
    deviance.gradient(work.data());
    set_floor();
    met_a_bound = false;
    for (Index p = 0; p < count; ++p) {
        pair.step[p] = trial[p] - x[p];
        pair.change[p] = held[p] ? 0.0 : work[p] - gradient[p];
        met_a_bound |= !held[p] && (trial[p] <= bounds.lower[p] || trial[p] >= bounds.upper[p]);
    }
    const double curvature = dot(pair.step, pair.change), slope = -dot(pair.step, gradient);
    if (curvature > 1e-3 * slope && slope > 0.0) {
        pair.inverse_curvature = 1.0 / curvature;
        newest = next;
        ++stored;
    }
    x.swap(trial);
    gradient.swap(work);
    value = trial_value;
}

void Minimiser::take_last_step() {
    const double last = try_share(1.0);
    if (last <= value + rounding) {
        x.swap(trial);
        value = last;
    } else {
        deviance.value(x.data());
    }
}

// Leaves the deviance evaluated at x.
bool Minimiser::descend(double tolerance, bool afresh) {
    value = deviance.value(x.data());
    if (value == infinity) return false;
    deviance.gradient(gradient.data());
    set_floor();
    if (afresh) stored = 0;

    Index age = afresh ? steps_per_matrix : 0, steps_in_rounding = 0;
    const Index steps = tolerance < 1e-3 ? most_steps : most_rough_steps;
    for (Index step = 0; step < steps; ++step) {
        const bool fresh = age >= steps_per_matrix;
        if (fresh && !refresh()) return false;
        age = fresh ? 1 : age + 1;
        const bool plain = fresh && stored == 0;
        const double promise = find_direction();

        steps_in_rounding += promise < 10.0 * rounding + 1e-12 * value;
        const bool flat =
            std::abs(promise) < tolerance || steps_in_rounding > most_steps_in_rounding;
        if (flat && !fresh && could_release()) {
            age = steps_per_matrix;
            continue;
        }
        const double allowed = std::max(1e3 * tolerance, negligible + 1e-11 * value);
        if (flat && (stored == 0 ? std::abs(promise) : plain_promise()) < allowed) {
            take_last_step();
            return true;
        }

        if (!flat && promise > 0.0 && line_search(promise)) {
            if (promise > far_from_minimum || met_a_bound) age = steps_per_matrix;
            if (promise > far_from_minimum) stored = 0;
        } else {
            // Start afresh from here, without what was learnt on the way.
            deviance.value(x.data());
            if (plain) return std::abs(promise) < negligible + 1e-11 * value;
            deviance.gradient(gradient.data());
            stored = 0;
            age = steps_per_matrix;
        }
    }
    return false;
}

bool Minimiser::needs_walls() const {
    return std::any_of(deviance.data.observed, deviance.data.observed + length(floor),
                       Wall::is_needed);
}

double Minimiser::yield_at_wall(Index bin) const {
    const Yields& yields = deviance.yields;
    if (!deviance.walls[bin].stands_back()) return yields.expected[bin];
    const double found = yields.with_sharp_corners(bin);
    return found > -1e-14 * yields.model.size[bin] ? std::max(found, 0.0)
                                                   : found; // but for rounding
}

// Returns false if none needs it.
bool Minimiser::tighten_walls(double tolerance) {
    const double margin = std::clamp(0.01 * tolerance, 1e-12, 1e-3);
    bool settled = true;
    for (Index bin = 0; bin < length(floor); ++bin)
        settled &= !deviance.has_wall(bin) ||
                   deviance.walls[bin].is_settled(yield_at_wall(bin), std::max(tolerance, 1e-12));
    for (Index bin = 0; bin < length(floor) && !settled; ++bin)
        if (deviance.has_wall(bin)) deviance.walls[bin].tighten(yield_at_wall(bin), margin);
    return !settled;
}

// Returns false if none needs it.
bool Minimiser::tighten_corners(double tolerance, Index round) {
    if (!deviance.yields.model.has_corners) return false;
    // A descent resolves the height above a corner less well, the stiffer that is.
    const double growth = std::pow(4.0, static_cast<double>(round));
    const double allowed = std::max(tolerance, std::min(0.1 * negligible * growth, corner_error));
    deviance.gradient(work.data());
    return deviance.yields.round_corners(deviance.slopes.data(), deviance.data.observed,
                                         first_stiffness * growth) > allowed;
}

void Minimiser::soften_edges(bool soft) {
    deviance.with_walls = soft && needs_walls();
    deviance.yields.with_round_corners = soft && deviance.yields.model.has_corners;
}

bool Minimiser::run(const Experiment& data, const Bounds& limits, const double* start,
                    double tolerance) {
    deviance.data = data;
    bounds = limits;
    for (Index p = 0; p < count; ++p) x[p] = bounds.clip(p, start[p]);
    soften_edges(false);
    if (!needs_walls() && !deviance.yields.model.has_corners) return descend(tolerance);

    deviance.yields.move_to(x.data());
    for (Index bin = 0; bin < length(floor); ++bin)
        deviance.walls[bin] =
            Wall(data.observed[bin], deviance.yields.expected[bin], deviance.yields.model.size[bin],
                 deviance.yields.model.has_corners);
    deviance.with_walls = needs_walls();
    if (deviance.yields.model.has_corners && deviance.value(x.data()) < infinity)
        tighten_corners(tolerance, 0);
    soften_edges(true);
    bool converged = false;
    for (Index round = 0, failures = 0; round < most_tightenings && failures < 2; ++round) {
        converged = descend(tolerance);
        if (value == infinity) break;
        const bool corners_moved = tighten_corners(tolerance, round);
        if (!tighten_walls(tolerance) && !corners_moved) break;
        failures += !converged;
        converged = false;
    }
    soften_edges(false);
    value = deviance.value(x.data());
    if (value < infinity) return converged;
    // An infinite deviance is to mean that even the start is impossible.
    for (Index p = 0; p < count; ++p) x[p] = bounds.clip(p, start[p]);
    value = deviance.value(x.data());
    return false;
}

bool Minimiser::leave_saddle(double tolerance) {
    const Constraints& constraints = deviance.constraints;
    const double reached = value;
    kept = x;
    for (Index i = 0; i < length(constraints.parameter); ++i) {
        const Index p = constraints.parameter[i];
        const double scatter =
            2.0 * std::fmod(0.6180339887 * static_cast<double>(i + 1), 1.0) - 1.0;
        if (!held[p])
            x[p] = bounds.clip(p, x[p] + nudge * scatter * std::min(constraints.width[i], 1.0));
    }
    soften_edges(true);
    descend(lower_than_saddle, false);
    if (value < reached - lower_than_saddle) {
        const Numbers start = x;
        const bool converged = run(deviance.data, bounds, start.data(), tolerance);
        if (value < reached) return converged;
    }
    x = kept;
    value = reached;
    return true;
}
