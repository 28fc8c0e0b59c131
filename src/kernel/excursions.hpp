// How the yields change as one parameter at a time moves far: likelihood/binned_excursions.py, as
// loops. Each parameter is tried at a few positions, its nodes.
#pragma once

#include <optional>

#include "yields.hpp"

class Excursions {
  public:
    // From whichever point `yields` was last moved to.
    Excursions(Yields& yields, Index nodes);

    // Puts every node at the present point. Those that are to move are then set by `position`.
    void stay();
    double& position(Index p, Index node) { return positions[node * stride + p]; }
    double position(Index p, Index node) const { return positions[node * stride + p]; }
    bool is_interpolated(Index p) const { return interpolated[p]; }

    // For every parameter at every node: Σ slopes × the change of the yields. That of an input of
    // a formula takes an evaluation of the model for each node, and so is asked for by itself.
    void weigh(const Numbers& slopes);
    void weigh_if_an_input(Index p, const Numbers& slopes);
    double weighted(Index p, Index node) const { return moves[node * stride + p]; }

    // Bin by bin. `column` is the change over a step of `unit`, should the parameter act linearly.
    void change_of_yields(Index p, Index node, const Numbers& column, double unit, double* result);

  private:
    void weigh_scales(Index sample, const Numbers& slopes);
    void evaluate_change(Index p, Index node, double* result);

    const Cells& model;
    Yields& yields;
    const Index nodes, stride;
    std::vector<char> interpolated, is_input;
    std::optional<Yields> probe;
    Numbers probed;
    Numbers positions, moves; // (nodes, parameters): each node, and the slopes times its change
    Numbers yield_gradient, change;
    std::vector<Features> features; // (nodes, packs)
    std::vector<Shift> sample_shifts;
};
