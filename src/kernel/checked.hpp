// From numpy arrays to the kernel's structures. Every shape and index is checked here, so that the
// loops need check nothing. A wrong one raises ValueError.
#pragma once

#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>
#include <stdexcept>
#include <string>

#include "deviance.hpp"

namespace nb = nanobind;

template <class T, int dimensions>
using Input = nb::ndarray<const T, nb::ndim<dimensions>, nb::c_contig, nb::device::cpu>;
using Vector = Input<double, 1>;
using Matrix = Input<double, 2>;
using IndexVector = Input<std::int64_t, 1>;

inline void require(bool holds, const char* what, const char* rule) {
    if (!holds) throw std::invalid_argument(std::string("kernel: ") + what + " must " + rule);
}

template <class Array>
Index extent(const Array& array, std::size_t axis = 0) {
    return static_cast<Index>(array.shape(axis));
}

template <class Array>
void require_shape(const char* what, const Array& array, std::initializer_list<Index> shape) {
    std::size_t axis = 0;
    for (Index wanted : shape) require(extent(array, axis++) == wanted, what, "have another shape");
}

// `count` indices below `end`.
inline const std::int64_t* indices(const char* what, const IndexVector& array, Index count,
                                   Index end) {
    require_shape(what, array, {count});
    const auto valid = [end](std::int64_t index) { return index >= 0 && index < end; };
    require(std::all_of(array.data(), array.data() + count, valid), what, "lie within its range");
    return array.data();
}

// The same, and no two are equal.
inline const std::int64_t* distinct_indices(const char* what, const IndexVector& array, Index count,
                                            Index end) {
    const std::int64_t* values = indices(what, array, count, end);
    std::vector<char> seen(end);
    for (Index i = 0; i < count; ++i) require(!seen[values[i]]++, what, "not repeat an index");
    return values;
}

// A matrix with a row for each member of a batch, or one row for them all.
template <class T>
class Rows {
  public:
    Rows(const char* what, const Input<T, 2>& array, Index rows, Index columns)
        : values(array.data()), step(extent(array) == 1 ? 0 : columns) {
        require_shape(what, array, {extent(array) == 1 ? 1 : rows, columns});
    }

    const T* operator[](Index row) const { return values + row * step; }

  private:
    const T* values;
    Index step;
};

// Where each run starts in a list of rising owners.
inline Indices starts_of(const char* what, const IndexVector& owners, Index count, Index end) {
    const std::int64_t* owner = indices(what, owners, count, end);
    require(std::is_sorted(owner, owner + count), what, "rise");
    Indices starts(end + 1);
    for (Index i = 0; i <= end; ++i) starts[i] = std::lower_bound(owner, owner + count, i) - owner;
    return starts;
}

inline BlockMatrix<Shift> read_parts(Index rows, Index shared, const IndexVector& owners,
                                     const IndexVector& parameters, const Matrix& parts) {
    const Index count = extent(owners);
    const std::int64_t* row = indices("shift cells", owners, count, rows);
    const std::int64_t* parameter = indices("shift parameters", parameters, count, shared);
    require_shape("shifts", parts, {2, count});
    BlockMatrix<Shift> matrix(rows, row, parameter, count);
    for (Index i = 0; i < count; ++i) {
        Shift& block = matrix.blocks[matrix.find(row[i], parameter[i])];
        block.odd[parameter[i] % lanes] = parts(0, i);
        block.even[parameter[i] % lanes] = parts(1, i);
    }
    return matrix;
}

inline void read_shifts(Cells& model, const IndexVector& cells, const IndexVector& parameters,
                        const Matrix& parts) {
    model.shifts = read_parts(model.cells, model.shared, cells, parameters, parts);
    model.shift_size.resize(model.cells);
    for (Index i = 0; i < extent(cells); ++i) {
        double& size = model.size[model.bin[cells(i)]];
        size = std::max({size, std::abs(parts(0, i)), std::abs(parts(1, i))});
        model.shift_size[cells(i)] += parts(0, i) * parts(0, i) + parts(1, i) * parts(1, i);
    }
    for (double& size : model.shift_size) size = std::sqrt(size);
}

inline void read_derived_shifts(Cells& model, const IndexVector& cells,
                                const IndexVector& quantities, const Vector& sizes) {
    const Index count = extent(cells);
    if (count == 0) return;
    model.first_derived_shift = starts_of("cells of derived shifts", cells, count, model.cells);
    const std::int64_t* quantity =
        indices("derived shifts", quantities, count, model.formulas.count());
    require_shape("the derived shifts", sizes, {count});
    for (Index i = 0; i < count; ++i) {
        model.derived_shifts.push_back({quantity[i], sizes(i)});
        double& size = model.size[model.bin[cells(i)]];
        size = std::max(size, std::abs(sizes(i)));
        model.shift_size[cells(i)] = std::hypot(model.shift_size[cells(i)], sizes(i));
    }
}

inline void read_scales(Cells& model, const IndexVector& samples, const IndexVector& parameters,
                        const Matrix& numbers) {
    const Index count = extent(samples);
    const std::int64_t* sample = indices("scale samples", samples, count, model.samples);
    const std::int64_t* parameter = indices("scale parameters", parameters, count, model.shared);
    require_shape("scales", numbers, {count, 8});
    model.scales = BlockMatrix<Scale>(model.samples, sample, parameter, count);
    for (Index i = 0; i < count; ++i) {
        Scale& block = model.scales.blocks[model.scales.find(sample[i], parameter[i])];
        const Index lane = parameter[i] % lanes;
        for (Index power = 0; power < 6; ++power) block.c[power][lane] = numbers(i, power);
        block.log_hi[lane] = numbers(i, 6);
        block.log_lo[lane] = numbers(i, 7);
    }
}

// Derived quantities are given with the numbers that follow those of the parameters.
inline void read_factors(Cells& model, const IndexVector& cells, const IndexVector& parameters) {
    const Index count = extent(cells);
    model.first_factor = starts_of("factor cells", cells, count, model.cells);
    const std::int64_t* parameter =
        indices("factor parameters", parameters, count, model.parameters + model.formulas.count());
    model.first_derived = padded(model.parameters);
    model.factor.assign(parameter, parameter + count);
    model.local_bin.assign(model.parameters - model.shared, -1);
    for (Index i = 0; i < count; ++i) {
        if (parameter[i] >= model.parameters)
            model.factor[i] += model.first_derived - model.parameters;
        if (parameter[i] < model.shared || parameter[i] >= model.parameters) continue;
        Index& bin = model.local_bin[parameter[i] - model.shared];
        require(bin < 0 || bin == model.bin[cells(i)], "a local parameter", "act on one bin");
        bin = model.bin[cells(i)];
    }
    for (Index& bin : model.local_bin) bin = std::max<Index>(bin, 0);
}

// A role is 0 for a template, 1 for an error that is added, and 2 for one in quadrature.
inline void read_shaping(Cells& model, const Vector& floors, const Input<bool, 1>& logarithmic,
                         const Vector& totals, const Vector& weights, const IndexVector& roles,
                         const Input<bool, 1>& keep_their_sums) {
    if (extent(floors) == 0) return;
    for (const Vector& array : {floors, totals, weights})
        require_shape("the shaping", array, {model.cells});
    require_shape("the shaping", logarithmic, {model.cells});
    require_shape("the shaping", keep_their_sums, {model.samples});
    const std::int64_t* role = indices("roles", roles, model.cells, 3);
    Shaping& shaping = model.shaping;
    model.floor.assign(floors.data(), floors.data() + model.cells);
    shaping.logarithmic.assign(logarithmic.data(), logarithmic.data() + model.cells);
    shaping.weight.assign(weights.data(), weights.data() + model.cells);
    shaping.keeps_its_sum.assign(keep_their_sums.data(), keep_their_sums.data() + model.samples);
    for (Index sample = 0; sample < model.samples; ++sample) {
        const Index first = model.first_cell[sample], end = model.first_cell[sample + 1];
        const Index errors =
            std::find_if(role + first, role + end, [](auto own) { return own != 0; }) - role;
        shaping.first_error.push_back(errors);
        shaping.total.push_back(first < end ? totals(first) : 0.0);
        for (Index cell = first; cell < end; ++cell) {
            shaping.beside.push_back(first + model.bin[cell] - model.bin[first]);
            require(shaping.beside[cell] >= first && shaping.beside[cell] < errors, "a cell",
                    "lie in its sample's bins");
            if (role[cell] != 2) continue;
            const Index last = model.first_factor[cell + 1] - 1;
            require(last >= model.first_factor[cell] && model.factor[last] < model.parameters,
                    "an error", "have a parameter as its last factor");
            shaping.in_quadrature.emplace_back(cell, sample);
        }
    }
}

inline void read_formulas(Cells& model, const IndexVector& operations,
                          const Input<std::int64_t, 2>& arguments, const Vector& numbers,
                          const IndexVector& starts) {
    const Index steps = extent(operations), count = extent(starts) - 1;
    indices("operations", operations, steps, static_cast<Index>(Operation::step) + 1);
    require_shape("the arguments", arguments, {steps, 2});
    require_shape("the numbers", numbers, {steps});
    require(count >= 0 && starts(0) == 0 && starts(count) == steps, "the formulas",
            "cover all steps");
    Formulas& formulas = model.formulas;
    formulas.start.assign(starts.data(), starts.data() + count + 1);
    Indices last_link(model.shared, -1);
    for (Index d = 0; d < count; ++d) {
        formulas.first_link.push_back(length(formulas.input));
        require(starts(d) < starts(d + 1) && starts(d + 1) <= steps, "a formula", "have a step");
        for (Index i = starts(d); i < starts(d + 1); ++i) {
            Step step{static_cast<Operation>(operations(i)), arguments(i, 0), arguments(i, 1),
                      numbers(i)};
            if (step.operation == Operation::parameter) {
                require(step.a >= 0 && step.a < model.shared, "an input", "be shared");
                if (last_link[step.a] < formulas.first_link[d]) {
                    last_link[step.a] = length(formulas.input);
                    formulas.input.push_back(step.a);
                }
                step.b = last_link[step.a];
            } else if (step.operation != Operation::number) {
                require(std::min(step.a, step.b) >= starts(d) && std::max(step.a, step.b) < i,
                        "an argument", "be an earlier step");
            }
            formulas.steps.push_back(step);
        }
    }
    formulas.first_link.push_back(length(formulas.input));
}

inline Interpolation read_interpolation(const Vector& n) {
    require_shape("the interpolation", n, {14});
    return {n(0),         n(1),          {n(2), n(3), n(4)}, {n(5), n(6)},
            {n(7), n(8)}, {n(9), n(10)}, {n(11), n(12)},     n(13) != 0.0};
}

inline Numbers read_square(const char* what, const Matrix& matrix, Index size) {
    if (matrix.size() != 0) require_shape(what, matrix, {size, size});
    return Numbers(matrix.data(), matrix.data() + matrix.size());
}
