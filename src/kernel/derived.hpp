// The parameter map, with its slopes: likelihood/derived.py, as loops.
#pragma once

#include "pack.hpp"

// As in numerics/terms.py.
enum class Operation { number, parameter, add, multiply, power, exp, log, sin, atan, max, step };

struct Step {
    Operation operation;
    Index a, b; // earlier steps of its part; or a parameter, and its link
    double number;
};

// Derived quantity d is the last of the steps from start[d] to start[d + 1]. It has one link to
// each parameter that it depends on, from first_link[d] to first_link[d + 1].
struct Formulas {
    std::vector<Step> steps;
    Indices start, first_link, input;

    Index count() const { return length(start) - 1; }
};

class Derived {
  public:
    explicit Derived(const Formulas& given)
        : formulas(given), value(given.steps.size()), slope_a(value), slope_b(value), weight(value),
          slope(given.input.size()) {}

    // Writes the derived quantities at the point x.
    void fill(const double* x, double* quantities) {
        set_to_zero(slope);
        for (Index d = 0; d < formulas.count(); ++d) {
            const Index first = formulas.start[d], last = formulas.start[d + 1] - 1;
            for (Index i = first; i <= last; ++i) take_step(i, x);
            quantities[d] = value[last];
            weight[last] = 1.0;
            for (Index i = last; i >= first; --i) hand_back(i);
        }
    }

    // The chain rule: calls add(parameter, factor × slope) for each input of a derived quantity.
    template <class Add>
    void for_each_input(Index d, double factor, Add add) const {
        for (Index i = formulas.first_link[d]; factor != 0.0 && i < formulas.first_link[d + 1]; ++i)
            add(formulas.input[i], factor * slope[i]);
    }

    void add_slopes(Index d, double factor, double* row) const {
        for_each_input(d, factor, [row](Index p, double own) { row[p] += own; });
    }

    // Their part of the curvature is all rounding.
    void drop_steep_slopes() {
        for (double& own : slope) own = std::abs(own) > 1e12 ? 0.0 : own;
    }

  private:
    void take_step(Index i, const double* x) {
        const Step& step = formulas.steps[i];
        const auto set = [&](double result, double in_a = 0.0, double in_b = 0.0) {
            value[i] = result, slope_a[i] = in_a, slope_b[i] = in_b, weight[i] = 0.0;
        };
        if (step.operation == Operation::number) return set(step.number);
        if (step.operation == Operation::parameter) return set(x[step.a]);
        const double a = value[step.a], b = value[step.b], n = step.number;
        switch (step.operation) {
        case Operation::add:
            return set(a + b, 1.0, 1.0);
        case Operation::multiply:
            return set(a * b, b, a);
        case Operation::power: {
            const double base = a == 0.0 && n > 0.0 && n < 2.0 ? 1e-30 : a;
            return set(std::pow(base, n), n * std::pow(base, n - 1.0));
        }
        case Operation::exp:
            return set(std::exp(a), std::exp(a));
        case Operation::log:
            return set(std::log(a), 1.0 / a);
        case Operation::sin:
            return set(std::sin(a), std::cos(a));
        case Operation::atan:
            return set(std::atan(a), 1.0 / (1.0 + a * a));
        case Operation::max:
            return a < b ? set(b, 0.0, 1.0) : set(a, 1.0, 0.0);
        default:
            return set(a > 0.0 ? 1.0 : 0.0);
        }
    }

    void hand_back(Index i) {
        const Step& step = formulas.steps[i];
        if (step.operation == Operation::number || weight[i] == 0.0) return;
        if (step.operation == Operation::parameter) {
            slope[step.b] += weight[i];
            return;
        }
        weight[step.a] += weight[i] * slope_a[i];
        weight[step.b] += weight[i] * slope_b[i];
    }

    const Formulas& formulas;
    Numbers value, slope_a, slope_b, weight; // of each step
    Numbers slope;                           // of each link
};
