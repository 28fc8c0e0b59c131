// Predicted profiles along one source at a time: fitting/search/source_scans.py, as loops.
// That file explains the method, and has the same steps under the same names.
#pragma once

#include <array>

#include "excursions.hpp"
#include "gauss_newton.hpp"

// The settings of the search, which the Python code owns.
struct ScanSettings {
    double optimism, barrier, farthest;
};

// The best place on one side of a source; `rise` is infinite if there is none.
struct Prediction {
    double position, rise;
};

class Scanner {
  public:
    Scanner(const Cells& cells, const Constraints& constraints, const ScanSettings& settings);

    // From the minimum `point`, for the single sources that are `wanted`. No term may cost more
    // than `budget`, and no prediction rise by more than `allowance`. Writes two predictions for
    // each source: below and above.
    void run(const Experiment& data, const Bounds& limits, const double* point, const bool* wanted,
             double budget, double allowance, Prediction* found);

  private:
    static constexpr Index inner_nodes = 6, outer_nodes = 5, nodes = inner_nodes + 2 * outer_nodes;

    // A place along a scan, with the rise of the source's own term and of everything else.
    struct Place {
        double position, own, rest;
    };

    void place_nodes(Index source, double budget);
    double farthest_passing(Index source, double side, double allowance) const;
    bool factorise();
    void predict_profile(Index source, double side, double farthest);
    Prediction lowest_place(Index source, double allowance) const;
    double inflection(Index source) const;

    const Cells& model;
    const Constraints& constraints;
    const ScanSettings settings;
    Deviance deviance;
    GaussNewton matrix;
    Excursions excursions;
    Bounds bounds{};
    Numbers gradient;
    Numbers column, relaxed_column, change, relaxed, change_before;
    std::vector<Place> profile;
};
