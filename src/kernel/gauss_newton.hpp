// The Gauss-Newton matrix H = C⁻¹ + Jᵀ N⁻¹ J, factorised in the smaller of two spaces.
//
// C is the prior covariance of the parameters, diagonal but for correlated groups, and zero for a
// parameter that is held. N is the diagonal variance of the bins, and J the Jacobian. Likelihoods
// mostly have far fewer bins than parameters, and by Woodbury's identity it is then enough to
// factorise the covariance of the bins, M = N + J C Jᵀ. Local parameters only add to N.
#pragma once

#include "deviance.hpp"

// scipy's routines, which large matrices go to once the Python code has set them.
struct Lapack {
    void (*dsyrk)(const char* half, const char* transposed, const int* size, const int* depth,
                  const double* factor, const double* rows, const int* stride, const double* kept,
                  double* matrix, const int* columns);
    void (*dpotrf)(const char* half, const int* size, double* matrix, const int* columns,
                   int* failed);
};
inline Lapack lapack{};

class GaussNewton {
  public:
    GaussNewton(const Cells& cells, const Constraints& constraints);

    // Takes J from the last point of `yields`. Returns false if rounding has made H singular.
    bool factorise(const Yields& yields);

    // result = H⁻¹ vector, both with padded(parameters) numbers.
    void solve(const double* vector, double* result);

    // result = M⁻¹ vector, both with a number for each bin.
    void solve_in_bins(const double* vector, double* result);

    // One column of J C^½, for a parameter outside correlated groups.
    void scaled_column(Index parameter, double* column) const;

    // To be set before `factorise`: the diagonals of C and N. A parameter without a constraint has
    // the variance `unconstrained`, which is replaced by one far above its resolution.
    Numbers prior, noise;
    static constexpr double unconstrained = -1.0;

  private:
    void widen_unconstrained();
    void scale_jacobian();
    bool factorise_bins();
    bool factorise_parameters();
    void times_root(double* vector, bool transposed);

    const Cells& model;
    const Constraints& constraints;
    const Index stride, size;
    const bool in_bins;
    Numbers jacobian, local; // the shared columns become A = J C^½
    Numbers deviation, folded_noise, factor, transposed;
    Numbers by_bin, by_parameter, by_member;
};
