#include "gauss_newton.hpp"

namespace {

// The prior variance of a free parameter, in units of its resolution with systematics.
constexpr double wide = 1e6;

// The size of a matrix from which LAPACK is faster than the loops below.
constexpr Index large = 96;

bool goes_to_lapack(Index count) { return count >= large && lapack.dsyrk && lapack.dpotrf; }

// The lower triangle of matrix += rows rowsᵀ, in tiles of 2 × 4 that stay in registers.
// `rows` is padded with zeros to a multiple of four rows, and `matrix` has that many columns.
void add_gram(double* matrix, Index columns, const double* rows, Index stride, Index count) {
    if (goes_to_lapack(count)) {
        // LAPACK works on columns, and so sees the transposes.
        const int size = static_cast<int>(count), depth = static_cast<int>(stride),
                  step = static_cast<int>(columns);
        const double one = 1.0;
        return lapack.dsyrk("U", "T", &size, &depth, &one, rows, &depth, &one, matrix, &step);
    }
    for (Index i = 0; i < count; i += 2) {
        for (Index j = 0; j <= i; j += 4) {
            Pack sums[2][4] = {};
            for (Index k = 0; k < stride; k += lanes) {
                const Pack upper = load(rows + i * stride + k),
                           lower = load(rows + (i + 1) * stride + k);
                for (Index c = 0; c < 4; ++c) {
                    const Pack other = load(rows + (j + c) * stride + k);
                    sums[0][c] += upper * other;
                    sums[1][c] += lower * other;
                }
            }
            for (Index r = 0; r < 2; ++r)
                for (Index c = 0; c < 4; ++c) matrix[(i + r) * columns + j + c] += sum(sums[r][c]);
        }
    }
}

Index by_four(Index count) { return (count + 3) / 4 * 4; }

constexpr double least_pivot = 1e-14; // as a share of the diagonal; a smaller one is rounding

bool cholesky_by_lapack(double* matrix, Index columns, Index count) {
    const int size = static_cast<int>(count), step = static_cast<int>(columns);
    int failed = 0;
    lapack.dpotrf("U", &size, matrix, &step, &failed);
    for (Index j = 0; j < count && !failed; ++j) {
        double* row = matrix + j * columns;
        failed = !(row[j] * row[j] > least_pivot * dot(row, row, j + 1) && row[j] < infinity);
        row[j] = 1.0 / row[j];
    }
    return !failed;
}

// In place, on the lower triangle. The diagonal holds the inverse of the factor's.
bool cholesky(double* matrix, Index columns, Index count) {
    if (goes_to_lapack(count)) return cholesky_by_lapack(matrix, columns, count);
    for (Index j = 0; j < count; ++j) {
        double* pivot_row = matrix + j * columns;
        const double pivot = pivot_row[j] - dot(pivot_row, pivot_row, j);
        if (!(pivot > least_pivot * pivot_row[j] && pivot < infinity)) return false;
        const double inverse = pivot_row[j] = 1.0 / std::sqrt(pivot);
        for (Index i = j + 1; i < count; ++i) {
            double* row = matrix + i * columns;
            row[j] = (row[j] - dot(row, pivot_row, j)) * inverse;
        }
    }
    return true;
}

void cholesky_solve(const double* factor, Index columns, Index count, double* vector) {
    for (Index i = 0; i < count; ++i) {
        const double* row = factor + i * columns;
        vector[i] = (vector[i] - dot(row, vector, i)) * row[i];
    }
    for (Index i = count - 1; i >= 0; --i) {
        const double* row = factor + i * columns;
        vector[i] *= row[i];
        add_multiple(vector, -vector[i], row, i);
    }
}

// Bins that are transposed at a time, so that they stay in the cache.
constexpr Index bins_at_once = 64;

} // namespace

GaussNewton::GaussNewton(const Cells& cells, const Constraints& terms)
    : prior(padded(cells.parameters)), noise(cells.bins), model(cells), constraints(terms),
      stride(padded(cells.shared)), size(std::min(cells.bins, cells.shared)),
      in_bins(cells.bins <= cells.shared), jacobian(by_four(cells.bins) * stride),
      local(cells.parameters - cells.shared), deviation(stride), folded_noise(cells.bins),
      factor(by_four(size) * by_four(size)), transposed(in_bins ? 0 : by_four(size) * bins_at_once),
      by_bin(cells.bins), by_parameter(stride), by_member(terms.parameter.size()) {}

void GaussNewton::widen_unconstrained() {
    // The weight of each bin, with the scatter from the systematics.
    for (Index p = 0; p < stride; ++p)
        by_parameter[p] = p < model.shared ? std::max(prior[p], 0.0) : 0.0;
    for (Index bin = 0; bin < model.bins; ++bin) {
        Pack scatter{};
        for (Index p = 0; p < stride; p += lanes) {
            const Pack slope = load(&jacobian[bin * stride + p]);
            scatter += slope * slope * load(&by_parameter[p]);
        }
        by_bin[bin] = 1.0 / (noise[bin] + sum(scatter));
    }
    for (Index p = 0; p < model.parameters; ++p) {
        if (prior[p] != unconstrained) continue;
        double information = 0.0;
        if (p < model.shared) {
            for (Index bin = 0; bin < model.bins; ++bin)
                information +=
                    jacobian[bin * stride + p] * jacobian[bin * stride + p] * by_bin[bin];
        } else {
            const Index i = p - model.shared;
            information = local[i] * local[i] * by_bin[model.local_bin[i]];
        }
        prior[p] = information > 1e-200 ? wide / information : 0.0;
    }
}

// vector ← C^½ vector or its transpose, with C^½ = deviations × Cholesky factors of the groups.
void GaussNewton::times_root(double* vector, bool as_transpose) {
    const auto scale = [&] {
        for (Index p = 0; p < stride; p += lanes)
            store(vector + p, load(vector + p) * load(&deviation[p]));
    };
    if (as_transpose) scale();
    for (const Group& group : constraints.groups) {
        if (group.root.empty()) continue;
        const Index* members = &constraints.parameter[group.first];
        for (Index i = 0; i < group.size; ++i) {
            by_member[i] = 0.0;
            for (Index j = 0; j < group.size; ++j) {
                const Index entry = as_transpose ? j * group.size + i : i * group.size + j;
                by_member[i] += group.root[entry] * vector[members[j]];
            }
        }
        for (Index i = 0; i < group.size; ++i) vector[members[i]] = by_member[i];
    }
    if (!as_transpose) scale();
}

void GaussNewton::scale_jacobian() {
    for (Index p = 0; p < model.shared; ++p) deviation[p] = std::sqrt(prior[p]);
    for (Index bin = 0; bin < model.bins; ++bin) times_root(jacobian.data() + bin * stride, true);
    folded_noise = noise;
    for (Index i = 0; i < length(local); ++i)
        folded_noise[model.local_bin[i]] += local[i] * local[i] * prior[model.shared + i];
}

// M = N + A Aᵀ
bool GaussNewton::factorise_bins() {
    const Index columns = by_four(size);
    for (Index bin = 0; bin < size; ++bin) factor[bin * columns + bin] = folded_noise[bin];
    add_gram(factor.data(), columns, jacobian.data(), stride, size);
    return cholesky(factor.data(), columns, size);
}

// 1 + Aᵀ N⁻¹ A
bool GaussNewton::factorise_parameters() {
    const Index columns = by_four(size);
    for (Index p = 0; p < size; ++p) factor[p * columns + p] = 1.0;
    for (Index first = 0; first < model.bins; first += bins_at_once) {
        const Index count = std::min(bins_at_once, model.bins - first);
        if (count < bins_at_once) set_to_zero(transposed);
        for (Index k = 0; k < count; ++k) {
            const double weight = 1.0 / std::sqrt(folded_noise[first + k]);
            for (Index p = 0; p < size; ++p)
                transposed[p * bins_at_once + k] = weight * jacobian[(first + k) * stride + p];
        }
        add_gram(factor.data(), columns, transposed.data(), bins_at_once, size);
    }
    return cholesky(factor.data(), columns, size);
}

bool GaussNewton::factorise(const Yields& yields) {
    yields.jacobian(jacobian.data(), stride, local.data());
    widen_unconstrained();
    scale_jacobian();
    set_to_zero(factor);
    return in_bins ? factorise_bins() : factorise_parameters();
}

void GaussNewton::solve(const double* vector, double* result) {
    double* shared = by_parameter.data();
    const double* rows = jacobian.data();
    std::copy_n(vector, stride, shared);
    times_root(shared, true);
    set_to_zero(by_bin);
    for (Index p = model.shared, i = 0; p < model.parameters; ++p, ++i)
        by_bin[model.local_bin[i]] += local[i] * prior[p] * vector[p];

    // Both ways leave M⁻¹ J C vector in by_bin, and C^-½ of the solution in shared.
    if (in_bins) {
        for (Index bin = 0; bin < model.bins; ++bin)
            by_bin[bin] += dot(rows + bin * stride, shared, stride);
        cholesky_solve(factor.data(), by_four(size), size, by_bin.data());
        for (Index bin = 0; bin < model.bins; ++bin)
            add_multiple(shared, -by_bin[bin], rows + bin * stride, stride);
    } else {
        for (Index bin = 0; bin < model.bins; ++bin)
            add_multiple(shared, -by_bin[bin] / folded_noise[bin], rows + bin * stride, stride);
        cholesky_solve(factor.data(), by_four(size), size, shared);
        for (Index bin = 0; bin < model.bins; ++bin)
            by_bin[bin] =
                (by_bin[bin] + dot(rows + bin * stride, shared, stride)) / folded_noise[bin];
    }
    times_root(shared, false);
    std::copy_n(shared, model.shared, result);
    for (Index p = model.shared, i = 0; p < model.parameters; ++p, ++i)
        result[p] = prior[p] * (vector[p] - local[i] * by_bin[model.local_bin[i]]);
}

void GaussNewton::solve_in_bins(const double* vector, double* result) {
    if (in_bins) {
        std::copy_n(vector, model.bins, result);
        cholesky_solve(factor.data(), by_four(size), size, result);
        return;
    }
    double* shared = by_parameter.data();
    const double* rows = jacobian.data();
    set_to_zero(by_parameter);
    for (Index bin = 0; bin < model.bins; ++bin)
        add_multiple(shared, vector[bin] / folded_noise[bin], rows + bin * stride, stride);
    cholesky_solve(factor.data(), by_four(size), size, shared);
    for (Index bin = 0; bin < model.bins; ++bin)
        result[bin] = (vector[bin] - dot(rows + bin * stride, shared, stride)) / folded_noise[bin];
}

void GaussNewton::scaled_column(Index parameter, double* column) const {
    const Index i = parameter - model.shared;
    for (Index bin = 0; bin < model.bins; ++bin)
        column[bin] = i < 0 ? jacobian[bin * stride + parameter] : 0.0;
    if (i >= 0) column[model.local_bin[i]] = local[i] * std::sqrt(prior[parameter]);
}
