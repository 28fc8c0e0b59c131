// The expected yields of a binned model and their derivatives: likelihood/yields.py, as loops.
//
// A cell is one bin of one sample. Its yield is
//     max(floor, nominal + histosys shifts) × normsys scales of its sample × factors,
// where a factor is a parameter itself: a normfactor, the luminosity or a per-bin parameter.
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

// The model. The first `shared` parameters may act anywhere; each later one is local to one bin.
struct Cells {
    Index parameters, shared, bins, samples, cells;
    Index packs; // that hold all interpolated parameters
    Interpolation code;
    Numbers nominal;
    Indices bin;
    Numbers size;       // of each bin: its largest nominal yield or shift
    Indices first_cell; // of each sample
    BlockMatrix<Shift> shifts;
    BlockMatrix<Scale> scales;
    Indices first_factor, factor; // each cell's factors, by parameter
    Indices local_bin;
    double least_cell, least_bin; // yields are clipped from below at these
    bool is_signed;               // a cell with negative factors is clipped from above instead
    Numbers constant;             // added to each bin
    Numbers floor;                // of each cell; empty if none has one
    Numbers shift_size;           // of each cell: its shifts in quadrature
    Formulas formulas;            // of the first parameters, which are derived from the others
};

// The model at one point. `move_to` comes first; the derivatives refer to its last point.
class Yields {
  public:
    // Unless it `derives` them, the derived parameters are taken as given, like any others.
    explicit Yields(const Cells& model, bool derives = true);

    void move_to(const double* point);

    // Rounds off the floors, so that each adds about `stiffness` to the curvature of
    // Σ slopes × expected. Returns by how much the corners so far had changed that sum.
    double round_corners(const double* slopes, double stiffness);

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
        const auto& shifts = model.shifts;
        weight *= passed[cell];
        for (Index i = shifts.start[cell]; i < shifts.start[cell + 1]; ++i) {
            sums[shifts.column[i]].odd += weight * shifts.blocks[i].odd;
            sums[shifts.column[i]].even += weight * shifts.blocks[i].even;
        }
    }

    // The product of a cell's factors, without the entries `skip` and `skip_too`.
    double factors_of(Index cell, Index skip = -1, Index skip_too = -1) const {
        double result = 1.0;
        for (Index i = model.first_factor[cell]; i < model.first_factor[cell + 1]; ++i)
            if (i != skip && i != skip_too) result *= x[model.factor[i]];
        return result;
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
               !bin_clipped[model.bin[cell]];
    }

    const Cells& model;
    Numbers x; // padded with zeros
    std::vector<Features> features;
    Numbers scale;               // of each sample
    std::vector<Pack> log_slope; // of each block of scales
    Numbers shifted, multiplier; // the yield of a cell is their product
    Numbers unfloored, passed;   // `shifted` before its floor, and the slope of that floor
    bool with_round_corners = false;
    Numbers expected;
    // From pull_back, weighted with its slopes: each sample's yield, and each pack's shifts.
    Numbers sample_total;
    std::vector<Shift> shift_total;

  private:
    double scale_of(Index sample);
    void apply_floor(Index cell);

    const bool derives;
    Derived derived;
    std::vector<Corner> corners;
    Numbers corner_bend; // of each cell, from pull_back
    std::vector<char> bin_clipped;
};

// A symmetric matrix as likelihood/matrices.py keeps it; `position` puts shared parameters first.
struct SplitMatrix {
    const std::int64_t* position;
    Index shared;
    double *top, *cross, *local;

    // Adds the value at (p, q) and again at (q, p).
    void add_twice(Index p, Index q, double value) const;
};

// matrix += Σ slopes × ∂²(expected), exactly.
void add_curvature(Yields& yields, const double* slopes, const SplitMatrix& matrix);
