// The deviance of one experiment and its gradient: likelihood/noise.py and constraints.py, as
// loops.
#pragma once

#include "wall.hpp"
#include "yields.hpp"

// A source of several parameters. Without correlations its matrices are empty.
struct Group {
    Index first, size;
    Numbers precision, root; // the inverse and the Cholesky factor of the correlation matrix
};

// The constrained parameters: first those that are a source by themselves, then the groups.
struct Constraints {
    Indices parameter;
    Numbers width, inverse_width;
    Numbers skew; // the ratio of a Gaussian's widths above and below; `width` is their mean
    std::vector<char> counted; // by a Poisson count of mean θ / width²
    Index singles;
    std::vector<Group> groups;

    // The factor of a squared pull on that side of the centre.
    double on_side(Index member, double distance) const {
        return skew[member] == 1.0 || distance <= 0.0 ? skew[member] : 1.0 / skew[member];
    }
};

// One row of a batch.
struct Experiment {
    const double *observed, *aux, *variance, *epsilon;
};

struct Bounds {
    const double *lower, *upper;

    double clip(Index p, double value) const {
        return std::min(std::max(value, lower[p]), upper[p]);
    }
};

class Deviance {
  public:
    Deviance(const Cells& cells, const Constraints& constraints);

    double value(const double* point);

    // At the last point. `gradient` has room for padded(parameters) numbers.
    void gradient(double* gradient);

    // The term of a single-parameter source, were its parameter at `position`.
    double term_at(Index source, double position) const;

    bool has_wall(Index bin) const { return with_walls && Wall::is_needed(data.observed[bin]); }

    Experiment data{};
    const Constraints& constraints;
    Yields yields;
    std::vector<Wall> walls; // for each bin
    bool with_walls = false;
    Numbers slopes; // with respect to each bin's yield, from `gradient`
    Numbers weight; // for each constrained parameter, 1/σ̂² of its source

  private:
    double squared_pull(Index member, double position) const;
    double group_squared_pull(const Group& group);
    double source_term(Index source, Index first, Index size, double squared_pull);

    Numbers pulls, weighted_pulls; // z, and ρ⁻¹z in correlated groups
};
