// The expected yields of a binned model and their derivatives: likelihood/yields.py, as loops.
//
// A cell is one bin of one sample. Its yield is
//     (nominal + histosys shifts) × normsys scales of its sample × factors,
// where a factor is a parameter itself, such as a normfactor, or is derived from parameters.
// shapes.cpp has what else can happen to the first bracket, such as a floor.
#pragma once

#include "corner.hpp"
#include "derived.hpp"
#include "interpolation.hpp"

// A sparse matrix of modifiers, with a row for each cell or sample and a column for each pack of
// parameters. Related systematics have adjacent names, so the packs are well filled.
template <class Block>
struct BlockMatrix {
    Indices start;                    // of each row's blocks
    std::vector<std::int32_t> column; // of each block
    std::vector<Block> blocks;

    BlockMatrix() = default;

    // With a block of zeros wherever one of the entries falls.
    BlockMatrix(Index rows, const std::int64_t* row, const std::int64_t* parameter, Index entries) {
        for (Index i = 0; i < entries; ++i)
            columns = std::max<Index>(columns, parameter[i] / lanes + 1);
        place.assign(rows * columns, -1);
        for (Index i = 0; i < entries; ++i) place[row[i] * columns + parameter[i] / lanes] = 0;
        start.push_back(0);
        for (Index r = 0; r < rows; ++r) {
            for (Index c = 0; c < columns; ++c) {
                if (place[r * columns + c] < 0) continue;
                place[r * columns + c] = static_cast<std::int32_t>(column.size());
                column.push_back(static_cast<std::int32_t>(c));
            }
            start.push_back(length(column));
        }
        blocks.assign(column.size(), Block{});
    }

    // The block that holds a parameter in a row, or -1.
    Index find(Index row, Index parameter) const {
        return parameter / lanes < columns ? place[row * columns + parameter / lanes] : -1;
    }

    Index columns = 0;

  private:
    std::vector<std::int32_t> place;
};

// Empty for a model whose cells are only shifted.
struct Shaping {
    std::vector<char> logarithmic;   // of each cell: whether its logarithm is shifted
    Numbers weight;                  // of each cell: a constant factor
    Numbers total;                   // of each sample: what its cells are scaled to, or 0
    std::vector<char> keeps_its_sum; // of each sample: whether its shifts add up to zero
    Indices first_error;             // of each sample: its error cells come last
    Indices beside;                  // of each cell: the sample's first one in its bin
    std::vector<std::pair<Index, Index>> in_quadrature; // error cells, with their samples
};

// The even part of a histosys whose interpolation is derived.
struct DerivedShift {
    Index quantity;
    double size;
};

// The model. The first `shared` parameters may act anywhere; each later one is local to one bin.
struct Cells {
    Index parameters, shared, bins, samples, cells;
    Index packs; // that hold all interpolated parameters, and all inputs of formulas
    Interpolation code;
    Numbers nominal;
    Indices bin;
    Numbers size;       // of each bin: its largest nominal yield or shift
    Indices first_cell; // of each sample
    BlockMatrix<Shift> shifts;
    BlockMatrix<Scale> scales;
    // Shifts of the logarithm of each sample's scale. Only the minimiser knows of them, and only
    // the model of likelihood/simplified.py has any.
    BlockMatrix<Shift> exponents;
    Indices first_derived_shift; // of each cell; empty if there are none
    std::vector<DerivedShift> derived_shifts;
    // Each cell's factors, by their places in Yields::x: a parameter, or from `first_derived` on a
    // derived quantity.
    Indices first_factor, factor;
    Index first_derived;
    Indices local_bin;
    double least_cell; // yields are clipped from below at these
    Numbers least_bin;
    bool is_signed;   // a cell with negative factors is clipped from above instead
    Numbers constant; // added to each bin
    Numbers floor;    // of each cell; empty without shaping
    Shaping shaping;
    bool has_corners;   // whether any floor of the model's own can be met
    Numbers shift_size; // of each cell: its shifts in quadrature
    Formulas formulas;

    template <class Use>
    void for_each_derived_shift(Index cell, Use use) const {
        if (derived_shifts.empty()) return;
        for (Index i = first_derived_shift[cell]; i < first_derived_shift[cell + 1]; ++i)
            use(derived_shifts[i]);
    }
};

// The model at one point. `move_to` comes first; the derivatives refer to its last point.
class Yields {
  public:
    explicit Yields(const Cells& model);

    void move_to(const double* point);

    // Rounds off the floors, so that each adds about `stiffness` to the curvature of
    // Σ slopes × expected. Returns by how much the corners so far had changed that sum.
    double round_corners(const double* slopes, const double* observed, double stiffness);

    // After round_corners: a bin's true yield.
    double with_sharp_corners(Index bin) const;

    // The variance of a count that would bend as much as a bin's rounded floor does.
    double variance_of_corner(Index bin, double slope) const;

    // gradient += Σ slopes × ∂(expected).
    void pull_back(const double* slopes, double* gradient);

    // After pull_back: bends += the diagonal of Σ slopes × ∂²(expected), apart from the term that
    // mixes the normsys and the histosys of one parameter.
    void add_bends(double* bends) const;

    // Rows of `stride` ≥ padded(shared) numbers for each bin, and one slope for each local
    // parameter.
    void jacobian(double* rows, Index stride, double* local) const;

    // row += weight × the slopes of a cell's shifts; total × the logarithmic slopes of scales.
    void add_shift_slopes(Index cell, double weight, double* row) const;
    void add_scale_slopes(Index sample, double total, double* row) const;

    // sums += weight × the shifts of a cell, pack by pack.
    void add_shifts(Index cell, double weight, Shift* sums) const {
        const Shift* blocks = model.shifts.blocks.data();
        const std::int32_t* column = model.shifts.column.data();
        weight *= passed[cell];
        for (Index i = model.shifts.start[cell], end = model.shifts.start[cell + 1]; i < end; ++i) {
            const Index pack = column[i];
            sums[pack].odd += weight * blocks[i].odd;
            sums[pack].even += weight * blocks[i].even;
        }
    }

    // The product of a cell's factors, without the entries `skip` and `skip_too`.
    double factors_of(Index cell, Index skip = -1, Index skip_too = -1) const {
        double result = 1.0;
        for (Index i = model.first_factor[cell]; i < model.first_factor[cell + 1]; ++i)
            if (i != skip && i != skip_too) result *= x[model.factor[i]];
        return result;
    }

    // Calls add(parameter, weight × slope) for each parameter that the factor `entry` depends on.
    template <class Add>
    void for_each_input(Index entry, double weight, Add add) const {
        const Index place = model.factor[entry];
        if (place < model.first_derived) return add(place, weight);
        derived.for_each_input(place - model.first_derived, weight, add);
    }

    bool is_mirrored(Index cell) const { return model.is_signed && multiplier[cell] < 0.0; }

    double clipped(Index cell) const {
        const double value = shifted[cell] * multiplier[cell];
        return is_mirrored(cell) ? std::min(value, 0.0) + std::max(model.least_cell, 0.0)
                                 : std::max(value, model.least_cell);
    }

    // Whether the cell's yield reaches the likelihood: it does not where clipping holds it.
    bool counts(Index cell) const {
        const double value = shifted[cell] * multiplier[cell];
        return !(is_mirrored(cell) ? value > 0.0 : value < model.least_cell) &&
               bin_passed[model.bin[cell]] > 0.0;
    }

    const Cells& model;
    Numbers x; // padded with zeros, and followed by the derived quantities
    Derived derived;
    std::vector<Features> features;
    Numbers scale;                // of each sample
    std::vector<Pack> log_slope;  // of each block of scales
    Numbers shifted, multiplier;  // the yield of a cell is their product
    Numbers passed;               // the slope of `shifted` in the sum of the shifts
    Numbers unfloored, rescaling; // `shifted` before its floor, and its factor after that
    bool with_round_corners = false;
    Numbers expected;
    // From pull_back, weighted with its slopes: each sample's yield, the slope in each derived
    // quantity, and each pack's shifts.
    Numbers sample_total, derived_total;
    std::vector<Shift> shift_total;

  private:
    double scale_of(Index sample);
    void pull_back_shifts(Index cell, double weight);
    void pull_back_exponents(Index sample, double total);
    void add_exponent_slopes(Index sample, double total, double* row) const;
    void morph(Index cell);
    void shape(Index sample);
    void share_out_errors();
    void apply_bin_floor(Index bin);
    void add_renormalising_slopes(Index sample, double weight, double* row) const;
    void pull_back_renormalising(Index sample, double weighted_sum);

    std::vector<Corner> corners, bin_corners;
    Numbers floor_slope, corner_bend;                 // of each cell; the second from pull_back
    Numbers bin_height, bin_passed, lost_by_rounding; // above its floor, and the slope of that
    std::vector<char> sum_moves; // of each sample: whether its renormalising has a slope
    Numbers squares;             // of the errors that each parameter scales
    mutable Numbers with_errors, renormalising; // scratch for the Jacobian
};

// A symmetric matrix as likelihood/matrices.py keeps it; `position` puts shared parameters first.
struct SplitMatrix {
    const std::int64_t* position;
    Index shared;
    double *top, *cross, *local;

    // Adds the value at (p, q) and again at (q, p).
    void add_twice(Index p, Index q, double value) const;
};

// matrix += Σ slopes × ∂²(expected), apart from the second derivatives of the formulas themselves.
// Their weights are left in yields.derived_total.
void add_curvature(Yields& yields, const double* slopes, const SplitMatrix& matrix);
