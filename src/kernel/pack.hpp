// A pack is as many numbers as one vector instruction takes. Arithmetic acts on each of them.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <limits>
#include <vector>

using Index = std::ptrdiff_t;
using Numbers = std::vector<double>;
using Indices = std::vector<Index>;

constexpr double infinity = std::numeric_limits<double>::infinity();
// Counts below this do not forbid a yield of zero.
constexpr double no_events = 2e-8;

#ifdef __AVX2__
constexpr Index lanes = 4;
#else
constexpr Index lanes = 2;
#endif
using Pack = double __attribute__((vector_size(8 * lanes)));
using Bits = std::uint64_t __attribute__((vector_size(8 * lanes)));

template <class Container>
Index length(const Container& values) {
    return static_cast<Index>(values.size());
}

inline void set_to_zero(Numbers& values) { std::fill(values.begin(), values.end(), 0.0); }

// The next multiple of the size of a pack.
inline Index padded(Index count) { return (count + lanes - 1) / lanes * lanes; }

inline Pack all(double value) { return Pack{} + value; }

inline Pack load(const double* from) {
    Pack values;
    std::memcpy(&values, from, sizeof values);
    return values;
}

inline void store(double* to, Pack values) { std::memcpy(to, &values, sizeof values); }

inline void add_to(double* to, Pack values) { store(to, load(to) + values); }

inline double sum(Pack values) {
    double total = values[0];
    for (Index lane = 1; lane < lanes; ++lane) total += values[lane];
    return total;
}

inline double product(Pack values) {
    double total = values[0];
    for (Index lane = 1; lane < lanes; ++lane) total *= values[lane];
    return total;
}

inline double dot(const double* first, const double* second, Index count) {
    Pack even{}, odd{};
    Index i = 0;
    for (; i + 2 * lanes <= count; i += 2 * lanes) {
        even += load(first + i) * load(second + i);
        odd += load(first + i + lanes) * load(second + i + lanes);
    }
    if (i + lanes <= count) {
        even += load(first + i) * load(second + i);
        i += lanes;
    }
    double total = sum(even + odd);
    for (; i < count; ++i) total += first[i] * second[i];
    return total;
}

inline double dot(const Numbers& first, const Numbers& second) {
    return dot(first.data(), second.data(), length(first));
}

// to += factor × from
inline void add_multiple(double* to, double factor, const double* from, Index count) {
    Index i = 0;
    for (; i + lanes <= count; i += lanes) add_to(to + i, factor * load(from + i));
    for (; i < count; ++i) to[i] += factor * from[i];
}

inline void add_multiple(Numbers& to, double factor, const Numbers& from) {
    add_multiple(to.data(), factor, from.data(), length(to));
}

constexpr double largest_exponent = 200.0;

// eˣ to ten digits, with x limited to ±largest_exponent: 2ⁿ times a short Taylor series.
inline Pack limited_exp(Pack x) {
    x = x > largest_exponent ? all(largest_exponent) : x;
    x = x < -largest_exponent ? all(-largest_exponent) : x;
    constexpr double ln2 = 0.6931471805599453;
    // Adding this rounds to a whole number, and leaves that in the lowest bits.
    constexpr double rounder = 0x1.8p52;
    const Pack shifted = x * (1.0 / ln2) + rounder;
    const Pack rest = x - (shifted - rounder) * ln2;
    Pack series = all(1.0 / 362880.0);
    for (double factorial : {40320.0, 5040.0, 720.0, 120.0, 24.0, 6.0, 2.0, 1.0, 1.0})
        series = series * rest + 1.0 / factorial;
    return series * reinterpret_cast<Pack>((reinterpret_cast<Bits>(shifted) + 1023) << 52);
}

// ln(1 + x), as accurate as std::log1p and three times as fast.
inline double log_one_plus(double x) {
    const double rounded = 1.0 + x;
    return std::log(rounded) - (rounded - 1.0 - x) / rounded;
}
