// The deviance of a bin with no events, or a small fraction of one, while it is being minimised.
//
// That deviance falls in a straight line right up to a yield of zero, and then ends. Steps cannot
// follow such an edge, so the deviance is taken at a stand-in for the yield, which is never
// negative and is tied to the yield by a spring. The yield itself may then go anywhere. From one
// descent to the next the spring is stiffened and preloaded until the two agree: the method of
// the augmented Lagrangian (Nocedal and Wright, Numerical Optimization, Sec. 17.4).
#pragma once

#include "pack.hpp"

// 2 (ν − n + n ln(n/ν)); infinite where the count is impossible.
inline double poisson_deviance(double expected, double observed) {
    if (!(expected >= 0.0 && expected < infinity)) return infinity;
    if (observed > no_events) {
        const double excess = (expected - observed) / observed;
        if (excess <= -1.0) return infinity;
        return 2.0 * observed * std::max(excess - log_one_plus(excess), 0.0);
    }
    if (observed > 0.0 && expected > 0.0) {
        const double ratio = observed / std::max(expected, 1e-300);
        return 2.0 * std::max(expected - observed + observed * std::log(ratio), 0.0);
    }
    return 2.0 * expected;
}

class Wall {
  public:
    static bool is_needed(double observed) { return observed < 0.01; }

    Wall() = default;

    // `size` is that of the bin's nominal yields and shifts. A rounded floor lets a yield go a
    // little below zero. So in a model with floors, an empty bin's wall stands back until the
    // true yield is found negative.
    Wall(double count, double yield, double size, bool has_floors)
        : observed(count > no_events ? count : 0.0),
          preload(2.0 * observed / std::max({yield, observed, no_events})),
          unit(std::clamp(std::max(size, std::abs(yield)), no_events, 1.0)),
          stiffness(20.0 / (unit * unit)),
          position(has_floors && observed == 0.0 ? -0.1 * size - 1e-6 : 0.0) {}

    double value(double yield) {
        // The stand-in settles where the spring's force balances the slope of the logarithm.
        const double rest = yield - position - preload / stiffness;
        const double root = std::sqrt(rest * rest + 8.0 * observed / stiffness);
        stand_in = rest >= 0.0 ? 0.5 * (rest + root) : 4.0 * observed / stiffness / (root - rest);
        force = stand_in > 0.0 ? 2.0 * observed / stand_in : -stiffness * rest;
        const double stretch = (force - preload) / stiffness;
        return without_line(stand_in) + 2.0 * yield +
               stretch * (preload + 0.5 * stiffness * stretch);
    }

    bool stands_back() const { return position < 0.0; }

    // These two refer to the last value.
    double slope() const { return 2.0 - force; }

    double variance() const {
        if (observed == 0.0) return force > 0.0 || preload > 0.0 ? 2.0 / stiffness : infinity;
        return 2.0 / stiffness + 2.0 * stand_in / force;
    }

    // Whether the true deviance at this yield is within the tolerance of what the fit has assumed.
    bool is_settled(double yield, double tolerance) const {
        if (yield < 0.0 || (yield == 0.0 && observed > 0.0)) return false;
        if (stands_back()) return force == 0.0;
        const double gap =
            without_line(yield) - without_line(stand_in) + force * (yield - stand_in);
        return gap <= tolerance + 2.0 * force * position;
    }

    // A yield that went negative is next held at a `margin` above zero, so as to get there soon.
    void tighten(double yield, double margin) {
        if (stands_back()) {
            position = yield < 0.0 ? 0.0 : force > 0.0 ? 2.0 * position : position;
            return;
        }
        if (yield < 0.0 || (yield == 0.0 && observed > 0.0)) position = margin * unit;
        preload = force;
        stiffness *= 10.0;
    }

  private:
    // The deviance less 2ν.
    double without_line(double yield) const {
        return observed > 0.0 ? 2.0 * observed * (std::log(observed / yield) - 1.0) : 0.0;
    }

    double observed = 0.0, preload = 0.0, unit = 1.0, stiffness = 1.0, position = 0.0;
    double stand_in = 0.0, force = 0.0;
};
