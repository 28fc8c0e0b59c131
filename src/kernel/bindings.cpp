// The Python face of the kernel: pyhf_gvm/likelihood/kernel.py prepares its arrays.
// Every function takes a batch, a row at a time, and releases the GIL while it works.
#include <nanobind/stl/tuple.h>
#include <nanobind/stl/vector.h>

#include "checked.hpp"
#include "minimiser.hpp"
#include "scanner.hpp"

namespace {

using Data = std::tuple<Matrix, Matrix, Matrix, Matrix>; // observed, aux, variance, epsilon
using GroupArrays = std::tuple<Index, Matrix, Matrix>;   // size, precision, root
template <int dimensions>
using InPlace = nb::ndarray<double, nb::ndim<dimensions>, nb::c_contig, nb::device::cpu>;
template <class T>
using Output = nb::ndarray<nb::numpy, T>;

// A new array of zeros.
template <class T = double, class... Extents>
Output<T> zeros(Extents... shape) {
    T* values = new T[(shape * ...) + 1]();
    nb::capsule owner(values, [](void* memory) noexcept { delete[] static_cast<T*>(memory); });
    return Output<T>(values, {static_cast<std::size_t>(shape)...}, owner);
}

template <class Work>
void for_each_row(Index rows, Work work) {
    nb::gil_scoped_release released;
    for (Index row = 0; row < rows; ++row) work(row);
}

void construct_cells(
    Cells* memory, Index parameters, Index shared, const Vector& nominal, const IndexVector& bin,
    const IndexVector& sample, const std::tuple<IndexVector, IndexVector, Matrix>& shifts,
    const std::tuple<IndexVector, IndexVector, Matrix>& scales,
    const std::tuple<IndexVector, IndexVector>& factors, const Vector& interpolation,
    double least_cell, const Vector& least_bin, bool is_signed, const Vector& constant,
    bool has_corners,
    const std::tuple<Vector, Input<bool, 1>, Vector, Vector, IndexVector, Input<bool, 1>>& shaping,
    const std::tuple<IndexVector, Input<std::int64_t, 2>, Vector, IndexVector>& formulas,
    const std::tuple<IndexVector, IndexVector, Vector>& derived_shifts,
    const std::tuple<IndexVector, IndexVector, Matrix>& exponents) {
    Cells model{};
    require(0 <= shared && shared <= parameters && parameters > 0, "the shared parameters",
            "be among the parameters");
    model.parameters = parameters, model.shared = shared;
    model.cells = extent(nominal), model.bins = extent(constant);
    require(model.cells > 0, "the model", "have a cell");
    const std::int64_t* bins = indices("bins", bin, model.cells, model.bins);
    model.samples = indices("samples", sample, model.cells, model.cells)[model.cells - 1] + 1;
    model.first_cell = starts_of("samples", sample, model.cells, model.samples);
    model.bin.assign(bins, bins + model.cells);
    model.nominal.assign(nominal.data(), nominal.data() + model.cells);
    model.constant.assign(constant.data(), constant.data() + model.bins);
    model.size.resize(model.bins);
    for (Index cell = 0; cell < model.cells; ++cell)
        model.size[bins[cell]] = std::max(model.size[bins[cell]], std::abs(nominal(cell)));
    model.code = read_interpolation(interpolation);
    model.least_cell = least_cell, model.is_signed = is_signed, model.has_corners = has_corners;
    require_shape("the floors of the bins", least_bin, {model.bins});
    model.least_bin.assign(least_bin.data(), least_bin.data() + model.bins);
    read_shifts(model, std::get<0>(shifts), std::get<1>(shifts), std::get<2>(shifts));
    read_scales(model, std::get<0>(scales), std::get<1>(scales), std::get<2>(scales));
    std::apply([&](const auto&... arrays) { read_formulas(model, arrays...); }, formulas);
    std::apply([&](const auto&... arrays) { read_derived_shifts(model, arrays...); },
               derived_shifts);
    read_factors(model, std::get<0>(factors), std::get<1>(factors));
    std::apply([&](const auto&... arrays) { read_shaping(model, arrays...); }, shaping);
    model.exponents = std::apply(
        [&](const auto&... arrays) { return read_parts(model.samples, shared, arrays...); },
        exponents);
    model.packs = std::max({model.shifts.columns, model.scales.columns, model.exponents.columns});
    for (Index input : model.formulas.input) model.packs = std::max(model.packs, input / lanes + 1);
    new (memory) Cells(std::move(model));
}

Index rows_of(const Cells& model, const Matrix& x) {
    require_shape("the points", x, {extent(x), model.parameters});
    return extent(x);
}

Output<double> expected(const Cells& model, const Matrix& x) {
    const Index rows = rows_of(model, x);
    auto result = zeros(rows, model.bins);
    Yields yields(model);
    for_each_row(rows, [&](Index row) {
        yields.move_to(&x(row, 0));
        std::copy_n(yields.expected.data(), model.bins, result.data() + row * model.bins);
    });
    return result;
}

// Before any clipping.
Output<double> cell_yields(const Cells& model, const Matrix& x) {
    const Index rows = rows_of(model, x);
    auto result = zeros(rows, model.cells);
    Yields yields(model);
    for_each_row(rows, [&](Index row) {
        yields.move_to(&x(row, 0));
        for (Index cell = 0; cell < model.cells; ++cell)
            result.data()[row * model.cells + cell] =
                yields.shifted[cell] * yields.multiplier[cell];
    });
    return result;
}

// The yields and their Jacobian. The parameters with a `position` below `dense` get a column each,
// and the others, which act on one bin, a single number.
auto jacobian(const Cells& model, const Matrix& x, const IndexVector& positions, Index dense) {
    const Index rows = rows_of(model, x), stride = padded(model.shared),
                rest = model.parameters - dense;
    const std::int64_t* position =
        distinct_indices("positions", positions, model.parameters, model.parameters);
    require(dense >= 0 && rest >= 0, "the dense columns", "be among the parameters");
    auto values = zeros(rows, model.bins), columns = zeros(rows, model.bins, dense),
         singles = zeros(rows, rest);
    Yields yields(model);
    Numbers shared(model.bins * stride), local(model.parameters - model.shared);
    for_each_row(rows, [&](Index row) {
        yields.move_to(&x(row, 0));
        yields.jacobian(shared.data(), stride, local.data());
        std::copy_n(yields.expected.data(), model.bins, values.data() + row * model.bins);
        const auto put = [&](Index bin, Index p, double slope) {
            if (position[p] < dense)
                columns.data()[(row * model.bins + bin) * dense + position[p]] = slope;
            else
                singles.data()[row * rest + position[p] - dense] += slope;
        };
        for (Index bin = 0; bin < model.bins; ++bin)
            for (Index p = 0; p < model.shared; ++p) put(bin, p, shared[bin * stride + p]);
        for (Index i = 0; i < length(local); ++i)
            put(model.local_bin[i], model.shared + i, local[i]);
    });
    return std::tuple(values, columns, singles);
}

// Returns the weights of the second derivatives of the derived quantities, which it leaves out.
Output<double> curvature(const Cells& model, const Matrix& x, const Matrix& slopes,
                         const IndexVector& positions, InPlace<3> top, InPlace<3> cross,
                         InPlace<2> local) {
    const Index rows = rows_of(model, x), dense = extent(top, 1), rest = model.parameters - dense;
    const std::int64_t* position =
        distinct_indices("positions", positions, model.parameters, model.parameters);
    require_shape("the slopes", slopes, {rows, model.bins});
    require_shape("the shared block", top, {rows, dense, dense});
    require_shape("the cross block", cross, {rows, rest, dense});
    require_shape("the local block", local, {rows, rest});
    auto weights = zeros(rows, model.formulas.count());
    Yields yields(model);
    for_each_row(rows, [&](Index row) {
        yields.move_to(&x(row, 0));
        add_curvature(yields, &slopes(row, 0),
                      {position, dense, top.data() + row * dense * dense,
                       cross.data() + row * rest * dense, local.data() + row * rest});
        std::copy(yields.derived_total.begin(), yields.derived_total.end(),
                  weights.data() + row * model.formulas.count());
    });
    return weights;
}

struct Likelihood {
    Likelihood(const Cells& cells, const IndexVector& parameters, const Vector& widths,
               const Vector& skews, const Input<bool, 1>& counted,
               const std::vector<GroupArrays>& groups)
        : model(cells) {
        const Index count = extent(parameters);
        const std::int64_t* parameter =
            distinct_indices("constrained parameters", parameters, count, model.parameters);
        require_shape("the widths", widths, {count});
        require_shape("the kinds of constraint", counted, {count});
        constraints.parameter.assign(parameter, parameter + count);
        constraints.width.assign(widths.data(), widths.data() + count);
        constraints.counted.assign(counted.data(), counted.data() + count);
        for (double width : constraints.width) constraints.inverse_width.push_back(1.0 / width);
        require_shape("the skews", skews, {count});
        constraints.skew.assign(skews.data(), skews.data() + count);
        constraints.singles = count;
        for (auto group = groups.rbegin(); group != groups.rend(); ++group)
            add_group_in_front(*group);
    }

    void add_group_in_front(const GroupArrays& arrays) {
        const auto& [size, precision, root] = arrays;
        require(size > 0 && size <= constraints.singles, "a group",
                "consist of constrained parameters");
        constraints.singles -= size;
        Group group{constraints.singles, size, read_square("a precision matrix", precision, size),
                    read_square("a Cholesky factor", root, size)};
        for (Index i = group.first; i < group.first + size && !group.root.empty(); ++i)
            require(constraints.parameter[i] < model.shared, "correlated parameters", "be shared");
        constraints.groups.insert(constraints.groups.begin(), std::move(group));
    }

    const Cells& model;
    Constraints constraints;
};

class Experiments {
  public:
    Experiments(const Likelihood& of, const Data& data, Index rows)
        : observed("the counts", std::get<0>(data), rows, of.model.bins),
          aux("the auxiliary data", std::get<1>(data), rows, length(of.constraints.parameter)),
          variance("the variances", std::get<2>(data), rows, sources(of)),
          epsilon("epsilon", std::get<3>(data), rows, sources(of)) {}

    Experiment operator[](Index row) const {
        return {observed[row], aux[row], variance[row], epsilon[row]};
    }

  private:
    static Index sources(const Likelihood& of) {
        return of.constraints.singles + length(of.constraints.groups);
    }

    Rows<double> observed, aux, variance, epsilon;
};

Output<double> deviance(const Likelihood& of, const Matrix& x, const Data& data) {
    const Index rows = rows_of(of.model, x);
    const Experiments experiments(of, data, rows);
    auto result = zeros(rows);
    Deviance function(of.model, of.constraints);
    for_each_row(rows, [&](Index row) {
        function.data = experiments[row];
        result.data()[row] = function.value(&x(row, 0));
    });
    return result;
}

// The gradient is NaN where the point is impossible.
auto deviance_and_gradient(const Likelihood& of, const Matrix& x, const Data& data) {
    const Index rows = rows_of(of.model, x), count = of.model.parameters;
    const Experiments experiments(of, data, rows);
    auto values = zeros(rows), result = zeros(rows, count);
    Deviance function(of.model, of.constraints);
    Numbers slopes(padded(count));
    for_each_row(rows, [&](Index row) {
        function.data = experiments[row];
        values.data()[row] = function.value(&x(row, 0));
        if (values.data()[row] < infinity)
            function.gradient(slopes.data());
        else
            std::fill(slopes.begin(), slopes.end(), std::nan(""));
        std::copy_n(slopes.data(), count, result.data() + row * count);
    });
    return std::tuple(values, result);
}

auto minimise(const Likelihood& of, const Matrix& start, const Data& data,
              const Matrix& lower_bounds, const Matrix& upper_bounds, double tolerance,
              bool past_saddles) {
    const Index rows = rows_of(of.model, start), count = of.model.parameters;
    const Experiments experiments(of, data, rows);
    const Rows<double> lower("the lower bounds", lower_bounds, rows, count),
        upper("the upper bounds", upper_bounds, rows, count);
    auto x = zeros(rows, count), values = zeros(rows);
    auto converged = zeros<bool>(rows);
    Minimiser minimiser(of.model, of.constraints);
    for_each_row(rows, [&](Index row) {
        converged.data()[row] =
            minimiser.run(experiments[row], {lower[row], upper[row]}, &start(row, 0), tolerance);
        if (converged.data()[row] && past_saddles)
            converged.data()[row] = minimiser.leave_saddle(tolerance);
        std::copy_n(minimiser.x.data(), count, x.data() + row * count);
        values.data()[row] = minimiser.value;
    });
    return std::tuple(x, values, converged);
}

// Positions and predicted rises, each of (rows, single sources, 2).
auto scan(const Likelihood& of, const Matrix& x, const Data& data, const Matrix& lower_bounds,
          const Matrix& upper_bounds, const Input<bool, 2>& sources, const Vector& budget,
          const Vector& allowance, double optimism, double barrier, double farthest) {
    const Index rows = rows_of(of.model, x), count = of.model.parameters,
                singles = of.constraints.singles;
    const Experiments experiments(of, data, rows);
    const Rows<double> lower("the lower bounds", lower_bounds, rows, count),
        upper("the upper bounds", upper_bounds, rows, count);
    const Rows<bool> wanted("the sources to scan", sources, rows, singles);
    require_shape("the budgets", budget, {rows});
    require_shape("the allowances", allowance, {rows});
    auto positions = zeros(rows, singles, 2), rises = zeros(rows, singles, 2);
    Scanner scanner(of.model, of.constraints, {optimism, barrier, farthest});
    std::vector<Prediction> found(2 * singles);
    for_each_row(rows, [&](Index row) {
        scanner.run(experiments[row], {lower[row], upper[row]}, &x(row, 0), wanted[row],
                    budget(row), allowance(row), found.data());
        for (Index i = 0; i < length(found); ++i) {
            positions.data()[row * length(found) + i] = found[i].position;
            rises.data()[row * length(found) + i] = found[i].rise;
        }
    });
    return std::tuple(positions, rises);
}

// From the capsules in which scipy hands its BLAS and LAPACK to compiled code.
void use_lapack(const nb::capsule& dsyrk, const nb::capsule& dpotrf) {
    lapack.dsyrk = reinterpret_cast<decltype(lapack.dsyrk)>(dsyrk.data());
    lapack.dpotrf = reinterpret_cast<decltype(lapack.dpotrf)>(dpotrf.data());
}

bool has_avx2() {
#ifdef __x86_64__
    return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
#else
    return false;
#endif
}

} // namespace

// One more step of expansion, so that the name may be a macro.
#define KERNEL_MODULE(name, variable) NB_MODULE(name, variable)

KERNEL_MODULE(KERNEL_NAME, module) {
    // Python need not free what a cache or a cycle still holds when it exits.
    nb::set_leak_warnings(false);
    module.def("has_avx2", &has_avx2);
    module.def("use_lapack", &use_lapack);
    nb::class_<Cells>(module, "Cells")
        .def("__init__", &construct_cells)
        .def("expected", &expected)
        .def("cell_yields", &cell_yields)
        .def("jacobian", &jacobian)
        .def("add_curvature", &curvature, nb::arg(), nb::arg(), nb::arg(), nb::arg().noconvert(),
             nb::arg().noconvert(), nb::arg().noconvert());
    nb::class_<Likelihood>(module, "Likelihood")
        .def(nb::init<const Cells&, const IndexVector&, const Vector&, const Vector&,
                      const Input<bool, 1>&, const std::vector<GroupArrays>&>(),
             nb::keep_alive<1, 2>())
        .def("deviance", &deviance)
        .def("deviance_and_gradient", &deviance_and_gradient)
        .def("minimise", &minimise)
        .def("scan", &scan);
}
