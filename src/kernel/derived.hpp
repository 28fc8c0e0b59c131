// Derived parameters and their slopes: likelihood/derived.py, as loops.
#pragma once

#include "pack.hpp"

// As in numerics/terms.py.
enum class Operation { number, parameter, add, multiply, power, exp, log, sin, atan, max, step };

struct Step {
    Operation operation;
    Index a, b; // earlier steps of its part, or a parameter
    double number;
};

// Derived parameter d is the last of the steps from start[d] to start[d + 1].
struct Formulas {
    std::vector<Step> steps;
    Indices start;

    Index count() const { return length(start) - 1; }
};

class Derived {
  public:
    explicit Derived(const Formulas& given)
        : formulas(given), value(given.steps.size()), slope_a(value), slope_b(value),
          weight(value) {
        inputs.reserve(given.steps.size());
    }

    // Writes the first entries of x, from the others.
    void fill(double* x) {
        inputs.clear();
        for (Index d = 0; d < formulas.count(); ++d) {
            const Index first = formulas.start[d], last = formulas.start[d + 1] - 1;
            for (Index i = first; i <= last; ++i) take_step(i, x);
            x[d] = value[last];
            weight[last] = 1.0;
            for (Index i = last; i >= first; --i) hand_back(i, d);
        }
    }

    // The chain rule: moves the slopes in the derived parameters to those that they depend on.
    void fold(double* slopes) const {
        for (const Input& input : inputs)
            if (slopes[input.derived] != 0.0)
                slopes[input.parameter] += input.slope * slopes[input.derived];
        std::fill_n(slopes, formulas.count(), 0.0);
    }

  private:
    struct Input {
        Index derived, parameter;
        double slope;
    };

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

    void hand_back(Index i, Index derived) {
        const Step& step = formulas.steps[i];
        if (step.operation == Operation::number || weight[i] == 0.0) return;
        if (step.operation == Operation::parameter)
            return inputs.push_back({derived, step.a, weight[i]});
        weight[step.a] += weight[i] * slope_a[i];
        weight[step.b] += weight[i] * slope_b[i];
    }

    const Formulas& formulas;
    Numbers value, slope_a, slope_b, weight;
    std::vector<Input> inputs;
};
