// The corner of a floor, max(t, 0), while it is being minimised.
//
// A minimum often lies on such a corner, where no step can settle. So the corner is rounded off
// by a parabola, whose slope at t = 0 is the one that the last descent ended with. A few descents
// then bring t to 0 with a parabola of finite width: the proximal method of multipliers
// (Rockafellar, Math. Oper. Res. 1 (1976) 97).
#pragma once

#include "pack.hpp"

struct Corner {
    double width = 0.0; // of the parabola; 0 for the sharp corner
    double slope_at_zero = 1.0;

    double slope(double t) const {
        return width > 0.0 ? std::clamp(slope_at_zero + t / width, 0.0, 1.0) : t < 0.0 ? 0.0 : 1.0;
    }

    double value(double t) const {
        const double own = slope(t), change = own - slope_at_zero;
        return own * t - 0.5 * width * change * change;
    }
};
