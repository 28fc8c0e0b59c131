// The interpolations of normsys and histosys, for a pack of parameters at a time.
// likelihood/interpolation.py explains them, and supplies the numbers for each of pyhf's codes.
#pragma once

#include "pack.hpp"

// offset + slope × α
struct Line {
    double offset, slope;
};

struct Interpolation {
    double scale_edge; // a normsys is a polynomial for |α| below this, and an exponential beyond
    double shift_edge; // a histosys likewise, and a straight line beyond
    double even_powers[3]; // of α², α⁴ and α⁶ in the even part of a histosys
    Line odd_below, odd_above, even_below, even_above;
    bool in_exponent; // whether the polynomial of a normsys, less its 1, is in the exponent
};

// The functions of α that all modifiers of a parameter share.
struct Features {
    Pack alpha;
    Pack inside, above, below; // 1 in that range of a normsys, and otherwise 0
    Pack odd, odd_slope, even, even_slope, even_bend;

    Features() = default;

    Features(const Interpolation& code, Pack value) : alpha(value) {
        const Pack size = alpha < 0.0 ? -alpha : alpha, one = all(1.0), zero = all(0.0);
        const auto positive = alpha > 0.0;
        inside = size < code.scale_edge ? one : zero;
        above = positive ? one - inside : zero;
        below = one - inside - above;

        const auto curved = size < code.shift_edge;
        const Pack square = alpha * alpha;
        const auto [c2, c4, c6] = code.even_powers;
        const auto pick = [&](double up, double down) { return positive ? all(up) : all(down); };
        const Pack odd_tail = pick(code.odd_above.slope, code.odd_below.slope);
        const Pack even_tail = pick(code.even_above.slope, code.even_below.slope);
        odd =
            curved ? alpha : pick(code.odd_above.offset, code.odd_below.offset) + odd_tail * alpha;
        odd_slope = curved ? one : odd_tail;
        even = curved ? square * (c2 + square * (c4 + square * c6))
                      : pick(code.even_above.offset, code.even_below.offset) + even_tail * alpha;
        even_slope = curved ? alpha * (2 * c2 + square * (4 * c4 + square * (6 * c6))) : even_tail;
        even_bend = curved ? 2 * c2 + square * (12 * c4 + square * (30 * c6)) : zero;
    }
};

// The histosys of one cell for a pack of parameters: half the sum and half the difference of
// (hi − nominal) and (nominal − lo).
struct Shift {
    Pack odd, even;

    Pack value(const Features& at) const { return odd * at.odd + even * at.even; }
    Pack slope(const Features& at) const { return odd * at.odd_slope + even * at.even_slope; }
};

// The normsys of one sample for a pack of parameters. Its factor is polynomial × exp(α × rate),
// of which only one differs from 1 at any α.
struct Scale {
    Pack c[6]; // of α to α⁶
    Pack log_hi, log_lo;

    // The factor is base × exp(exponent).
    Pack base(const Features& at, const Interpolation& code) const {
        return code.in_exponent ? all(1.0) : polynomial(at);
    }

    Pack exponent(const Features& at, const Interpolation& code) const {
        const Pack tail = rate(at) * at.alpha;
        return code.in_exponent ? tail + (polynomial(at) - 1.0) : tail;
    }

    Pack rate(const Features& at) const { return log_hi * at.above - log_lo * at.below; }

    Pack polynomial(const Features& at) const {
        const Pack a = at.alpha * at.inside;
        const Pack value =
            1.0 + a * (c[0] + a * (c[1] + a * (c[2] + a * (c[3] + a * (c[4] + a * c[5])))));
        return value + 1e-40; // derivatives divide by it, so it must not be exactly zero
    }

    Pack polynomial_slope(const Features& at) const {
        const Pack a = at.alpha * at.inside;
        const Pack higher =
            2 * c[1] + a * (3 * c[2] + a * (4 * c[3] + a * (5 * c[4] + a * 6 * c[5])));
        return at.inside * c[0] + a * higher;
    }

    Pack polynomial_bend(const Features& at) const {
        const Pack a = at.alpha * at.inside;
        return at.inside * 2 * c[1] +
               a * (6 * c[2] + a * (12 * c[3] + a * (20 * c[4] + a * 30 * c[5])));
    }
};
