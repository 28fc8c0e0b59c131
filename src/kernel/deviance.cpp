#include "deviance.hpp"

namespace {

double poisson_slope(double expected, double observed) {
    return observed > no_events ? 2.0 - 2.0 * observed / expected : 2.0;
}

// 2ε². Below 1e-100 a term is Gaussian to rounding.
double tail_weight(double epsilon) { return epsilon > 1e-50 ? 2.0 * epsilon * epsilon : 0.0; }

// (N + 1/2ε²) ln(1 + 2ε² Q/v), of Q/v.
double log_term(double scaled, double tail, Index size) {
    if (tail == 0.0 || scaled == infinity) return scaled;
    return (static_cast<double>(size) + 1.0 / tail) * log_one_plus(tail * scaled);
}

} // namespace

Deviance::Deviance(const Cells& cells, const Constraints& terms)
    : constraints(terms), yields(cells), walls(cells.bins), slopes(cells.bins),
      weight(terms.parameter.size()), pulls(weight.size()), weighted_pulls(weight.size()) {}

double Deviance::squared_pull(Index member, double position) const {
    const double inverse = constraints.inverse_width[member], rate = inverse * inverse;
    if (constraints.counted[member])
        return poisson_deviance(position * rate, data.aux[member] * rate);
    const double distance = position - data.aux[member];
    return distance * distance * rate * constraints.on_side(member, distance);
}

double Deviance::term_at(Index source, double position) const {
    const double scaled = squared_pull(source, position) / data.variance[source];
    return log_term(scaled, tail_weight(data.epsilon[source]), 1);
}

double Deviance::group_squared_pull(const Group& group) {
    double total = 0.0;
    for (Index i = group.first; i < group.first + group.size; ++i) {
        const double position = yields.x[constraints.parameter[i]];
        pulls[i] = (position - data.aux[i]) * constraints.inverse_width[i];
        if (group.precision.empty()) total += squared_pull(i, position);
    }
    if (group.precision.empty()) return total;
    const double* own = &pulls[group.first];
    for (Index i = 0; i < group.size; ++i)
        weighted_pulls[group.first + i] = dot(&group.precision[i * group.size], own, group.size);
    return dot(own, &weighted_pulls[group.first], group.size);
}

inline double Deviance::source_term(Index source, Index first, Index size, double squared) {
    const double tail = tail_weight(data.epsilon[source]), variance = data.variance[source];
    const double scaled = squared / variance;
    const double inverse_fitted =
        (1.0 + static_cast<double>(size) * tail) / (variance + tail * squared);
    std::fill_n(&weight[first], size, inverse_fitted);
    return log_term(scaled, tail, size);
}

double Deviance::value(const double* point) {
    yields.move_to(point);
    double total = 0.0;
    for (Index bin = 0; bin < yields.model.bins; ++bin) {
        const double expected = yields.expected[bin];
        total += has_wall(bin) ? walls[bin].value(expected)
                               : poisson_deviance(expected, data.observed[bin]);
    }
    if (total == infinity) return total;
    Index source = 0;
    for (; source < constraints.singles; ++source) {
        const double squared = squared_pull(source, point[constraints.parameter[source]]);
        total += source_term(source, source, 1, squared);
    }
    for (const Group& group : constraints.groups)
        total += source_term(source++, group.first, group.size, group_squared_pull(group));
    return std::isfinite(total) ? total : infinity;
}

void Deviance::gradient(double* gradient) {
    std::fill_n(gradient, padded(yields.model.parameters), 0.0);
    for (Index i = 0; i < length(constraints.parameter); ++i) {
        const Index p = constraints.parameter[i];
        const double rate = constraints.inverse_width[i] * constraints.inverse_width[i];
        const double distance = yields.x[p] - data.aux[i];
        const double slope = constraints.counted[i]
                                 ? poisson_slope(yields.x[p] * rate, data.aux[i] * rate)
                                 : 2.0 * distance * constraints.on_side(i, distance);
        gradient[p] = weight[i] * rate * slope;
    }
    for (const Group& group : constraints.groups) {
        if (group.precision.empty()) continue;
        for (Index i = group.first; i < group.first + group.size; ++i)
            gradient[constraints.parameter[i]] =
                2.0 * weight[i] * weighted_pulls[i] * constraints.inverse_width[i];
    }
    for (Index bin = 0; bin < yields.model.bins; ++bin) {
        const double expected = yields.expected[bin];
        slopes[bin] =
            has_wall(bin) ? walls[bin].slope() : poisson_slope(expected, data.observed[bin]);
    }
    yields.pull_back(slopes.data(), gradient);
}
