// Descent to a local minimum within bounds.
//
// Each step is a Gauss-Newton step, corrected by L-BFGS for the curvature that this leaves out
// (Nocedal and Wright, Numerical Optimization, Algorithm 7.4). Far from the minimum the matrix is
// factorised anew at every step; near it, only now and then. A parameter on a bound is held there
// for as long as the step would take it outside.
#pragma once

#include "gauss_newton.hpp"

class Minimiser {
  public:
    Minimiser(const Cells& cells, const Constraints& constraints);

    // Returns whether it converged: a step promises less than `tolerance`. Allocates nothing.
    bool run(const Experiment& data, const Bounds& limits, const double* start, double tolerance);

    // After a run that converged. Symmetric data can hold a fit on a saddle, which no step shows.
    // So this descends again from a point nearby, and if that leads lower, runs on from there.
    bool leave_saddle(double tolerance);

    Numbers x;
    double value = infinity;

  private:
    struct Pair {
        Numbers step, change; // of the parameters, and of the gradient
        double inverse_curvature, share;
    };

    bool descend(double tolerance, bool afresh = true);
    bool needs_walls() const;
    double yield_at_wall(Index bin) const;
    bool tighten_walls(double tolerance);
    bool tighten_corners(double tolerance, Index round);
    void soften_edges(bool soft);
    bool refresh();
    void set_variances();
    bool would_leave(Index p, double heading) const;
    bool could_release() const;
    double find_direction();
    double plain_promise();
    void set_floor();
    double try_share(double share);
    double share_to_first_bound() const;
    bool line_search(double promise);
    void accept(double trial_value);
    void take_last_step();

    const Index count;
    Deviance deviance;
    GaussNewton matrix;
    Bounds bounds{};
    Numbers gradient, direction, trial, bends, work, kept, floor;
    std::vector<char> held, held_before;
    std::vector<Pair> pairs; // a ring, of which `stored` before `newest` are in use
    Index stored = 0, newest = 0;
    bool met_a_bound = false;
};
