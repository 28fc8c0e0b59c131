"""The tuned numbers of the toys, each with the reason for its value.

Nearly all of them decide which toys a seed gives. A change of one is a new algorithm for the
checkpoints. Most trade time against an error that is quoted; scripts/pool_study.py checks that.

A count "at 1σ" is for a precision of 1σ, and is divided by the square of the precision. At the
default of 0.05σ that makes it 400 times as large. A "root" is that of the statistic, in σ.
"""

from typing import NamedTuple

# What counts as the same.
TIE = 1e-6  # between statistics: a toy can equal discrete data, and fits agree to well within this
LOCAL_TIE = 2e-3  # the same for local fits, as a share of a statistic up to 1
TIED_SHARE = 0.02  # of the toys on one value; continuous data never put so many there
SAME_ROOT = 0.05  # a difference that is no larger than the default precision
IMPOSSIBLE = 1e6  # stands for an infinite statistic, far above any that a fit gives
CLEARLY = 2.0  # errors, by which CLs must miss the level for a dip to be left, or for a bound

# Margins, which keep the noise of an estimated error from calling for round after round.
MARGIN = 1.05  # on the toys that a precision needs
SLACK = 1.2  # by which a goal may be missed
SLACK_AFTER_CHECKS = 1.3  # larger, as more toys would have the checks done again

# Chunks and checkpoints.
DEFAULT_TOYS = 2000  # as in pyhf
AUTOMATIC_PRECISION = 0.05  # half of the 0.1σ by which "auto" lets an analytic result be off
WORK_OF_A_CHUNK = 3_000_000  # numbers in its derivatives, so that it takes about a second
WORK_OF_ANY_FIT = 3000  # in the same units: the overhead of the smallest model
CHUNK_SIZES = 10, 500  # enough to fit them together; few enough to share among workers
POOL_CHUNK_SIZES = 100, 1600  # a small pool grows finely, and a large one has little overhead
CHUNKS_OF_A_SIZE = 8  # then the size doubles, so a chunk adds at most an eighth to its stream
NUMBERS_IN_A_CHUNK = 2_000_000  # of the data of a pool's chunk, which is 16 MB
KEPT_NUMBERS = 12_000_000  # of a pool's data, about 100 MB; the rest is drawn again when needed
CHECKS_AT_ONCE = 40  # they take as long as a chunk of toys
SAME_VALUES = 1e-3  # in σ: far above the precision of a fit, and far below what toys can resolve
AGREEING_SHARE = 0.75  # of the toys of a set in version 1, as a few miss their lowest minimum
FEWEST_AGREEING = 4  # fewer toys than these can agree by chance, if counts are small


class Budget(NamedTuple):
    """What one stage of the work on a pool may spend, at 1σ and for a dear model."""

    fits: float
    checks_of_a_tail: float
    checks: float


# On the 1Lbb grid these give most limits their precision, and no point takes ten times the median.
FOR_THE_MAIN_RESULTS = Budget(60.0, 0.4, 0.8)
FOR_A_BAND = Budget(12.0, 0.25, 0.2)
FOR_NOTHING = Budget(0.0, 0.1, 0.0)  # only what a value cannot do without
FOR_ALL_SIX = Budget(1000.0, 1.0, 5.0)  # for an earlier checkpoint: more than its release spent
FITS_OF_A_TOY = 2.5  # at the tested strengths on either side of its value, and often one more
FOR_GOING_FAR = 0.5  # of the fits, for higher strengths: about four doublings, or one for a band
UNSETTLED = 2.25  # of a variance over its goal. An estimated error can be 1.5 times too large
MOST_POOL_GROWTH = 48  # at one value, over the first toys. This is what stops a cheap model
DEAR_WORK = 5e5  # from this work of its derivatives on, a model's toys take a millisecond or more
SLOWER_WITH_MULTIPLIERS = 10  # is the search, where it has to try a sample scaled up
REPLICAS_OF_A_BAND = 0.04  # as a share of MOST_REPLICAS, which is about what 4σ takes

# A point of a grid.
SIDE_ERRORS = 3.0  # between CLs and the contour: at most one value in 700 lands on the wrong side
LOG_CLS_PER_SIGMA = 4.0  # at most the error of ln CLs near the contour, for each σ of precision
COARSER_BANDS = 2.0  # at most, for a limit far from the contour: its error stays near a tenth
COARSEST_IN_A_GRID = 0.3  # a coarser precision would save no toys, as the first ones give it

# The toys of one hypothesis.
PILOT = 1000  # plain toys that decide how to go on: they put FEWEST_BEYOND into a tail of 1%
FEWEST_BEYOND = 10  # from which a count is good enough to plan with
COARSE = 0.1  # a precision from which half the pilot, and half the replicas, will do
CHEAP_TOYS = 3000  # plain toys that cost less than any subset simulation
SMALL_P_VALUE = 0.01  # about where subset simulation becomes cheaper than plain toys
FOR_SUBSETS = 1.5  # times the plain toys for that p-value: what a simulation costs at the least
FOR_A_MEDIAN = 0.5  # its share of the precision; the tail beyond it has the rest
FOR_A_CLOSE_CALL = 1, 4, 16  # times the toys for a median; each step halves the doubt
FEWEST_FOR_A_QUANTILE = 5.0  # plain toys beyond it; with fewer it is biased as well as rough
RARE = 2.8  # an analytic significance at which the pilot would have under three toys in the tail
RESAMPLES = 60  # they give an error to a tenth of itself

# Subset simulation.
POPULATION, KEPT = 300, 30  # a tenth is kept as in Au and Beck, and 30 chains mix well enough
FIRST_STEP = 0.6  # of a chain, as is usual at the first level. The acceptance then steers it
ACCEPTANCE = 0.4  # near which a Markov chain explores fastest
SMALLEST_P_VALUE = 1e-16  # about 8σ, where the quantiles of the toys run out of digits
MOST_LEVELS = 60  # ties can keep far more than a tenth, and then levels gain little each
WITHIN_REACH = 60.0  # a statistic below 8σ, which a simulation is sure to get to
FIRST_LEVEL = 0.1  # a statistic below which plain toys are used, as replicas would not scatter
FEWEST_REPLICAS = 10  # from which their scatter is trusted
MOST_REPLICAS = 1.0  # at 1σ: twenty times what 5σ usually takes
VARIANCE_PER_DECADE = 0.1  # of the logarithm of one replica's p-value, for a Gaussian tail
CHECKS_OF_A_REPLICA = 8  # of the toys beyond a threshold: 80 or more over all replicas
CHECKED_IF_NEAR = 0.1  # the chance for a toy just short of it, as the search seldom raises one
MOSTLY_RIGHT = 0.3  # the share that checks may change, before the chains count as led astray

# Spot checks.
FOR_ENSEMBLE_CHECKS, FOR_POOL_CHECKS = 0.15, 0.2  # their share of the variance: toys cost more
FOR_DEAR_CHECKS = 0.45  # the same where the search is SLOWER_WITH_MULTIPLIERS
STUCK = 0.005  # the share of stuck toys, as assumed before any check. It is that of most searches
STUCK_FREE_FITS = 0.1  # the same for free fits, where the statistic has a heavy tail
ROUNDING, CROSSES_BY_ROUNDING = 0.005, 0.3  # the error of a local root, and its effect at a tie
USUAL_RISE = 0.1  # of a root by the search, which mostly lowers it
WEIGHT_OF_A_GUESS = 30  # in checks: enough that one stuck toy does not call for hundreds more
CLASS_WIDTH, LAST_CLASS = 0.4, 12  # of roots that are alike. Beyond 5σ there are too few to split
LEAST_PROBABILITY = 1e-3  # of a check, so that no kind of toy is left out for good
LEAST_LEFT = 0.1  # of a tail after its checks, which one unlucky toy could make negative
USUAL_PASSES = 4  # to set the probabilities. After a deep deficit the influences span many decades,
MOST_PASSES, FAR_TOO_MUCH = 100, 3.0  # and passes go on while the variance is this far too large
LEEWAY_FOR_LEARNING = 8.0  # on the variance of the first round, which shows how many are needed
LEEWAYS = 2.0, 1.0, 1.0, 0.5, 0.2, 0.05  # later: tighter, while checks keep finding stuck toys
SMALL_SHIFT = 0.2  # of ln CLs by checks. A larger one can change within a step of the lattice
LARGE_SHIFT = 0.7  # a factor of 2. A band is corrected in first order, which is then in doubt
TOYS_AT_A_QUANTILE = 5, 15, 60, 240  # for a median that two stuck toys cannot move; then more
CHECKS_AT_A_QUANTILE, FOR_A_QUANTILE = 0.25, 0.3  # their share of the checks, and of that variance
MOVED_ALIKE = 0.02  # the range of roots' moves that is only the error of interpolated profiles
BESIDE_A_QUANTILE = 0.05  # the share of toys that gives the densities there: 25 of the first ones
DOUBT_OF_A_LEVERAGE = 0.5  # relative, as it comes from local fits and from those few toys

# The pool.
FIRST_BACKGROUND_TOYS = 0.75  # at 1σ: seven of them lie beyond the −2σ band
FIRST_SIGNAL_TOYS = 1.25  # at 1σ, for all strengths. With those, most searches need no more
FIRST_SAMPLED_TOYS = 0.5  # at 1σ: half of them lie in their tail, and give it to a tenth
HALF_SAMPLES = 64  # they give an error to a tenth of itself
FARTHEST_HALF = 2.0  # in ln CLs, for a half sample with no toy in a tail
FEWEST_EFFECTIVE = 50.0  # toys under a hypothesis; with fewer, half samples understate the error
FEWEST_IN_REACH, FEWEST_FOR_AN_ERROR = 2.0, 3.0  # toys in a tail, to steer more there; to quote it
FEWEST_IN_A_TAIL = 8.0  # for a result, so that nearly every half sample has one
FAR_TAIL = 2e-4  # below it a second way into the tail could go unseen, however many toys there are
PLAIN_IN_A_HEAVY_TAIL = 5.0  # toys, which miss a second way that holds half the tail one time in 12
PLAIN_MARGIN = 1.1  # on those toys, whose number is planned from a noisy tail
UNSEEN_TOYS = 0.5  # plain toys, as an error where they lack: a second way with more mostly shows
ERROR_OF_A_RATIO = 1.15, 2.5  # over that of one tail: CLb always adds some, and a plateau much
NUDGE = 0.3  # in σ, by which a band is moved to find its steepness: a few toys at ±2σ
MOST_POOL_STEP = 3.0  # by which a variance is divided in one round, as it is noisy at first
PLANNING_STEP, MOST_PLANNED = 0.03, 1.5  # shares of the pool: one chunk; and more than plain growth
FOR_THE_BULK = 0.1  # the weight in planning of a whole hypothesis, so that its weights stay sound
MOST_ADDITIONS = 6  # of toys at a value with unsound weights. They are plain, so one mostly does
LEAST_OVERLAP = 0.6  # of neighbouring hypotheses. With less, their fit has jumped

# The profiles of the toys.
STEPS_APART = 6  # are the tested strengths: a factor of 2, over which a profile is near a cubic
BESIDE_A_TESTED_STRENGTH = 0.07  # in ln μ, half a step, within which interpolation is not to blame
SERVED_NEARBY = 1.2  # the factor by which a limit can move, and keep the toys drawn for it
SIMPLIFIED_TOLERANCE = 0.01  # of local fits, in a model that is large enough to have no ties
ANOTHER_MINIMUM, MOST_COMPETING = 0.1, 2  # in the deviance, far above rounding; each costs a fit

# Importance sampling.
SMALL_TAIL = 0.015  # above it the plain toys of the pool fill a tail as well
SERVED_BY_SAMPLING = 1.4  # the factor in μ within which one density will do
TURNS, TRIES_OF_A_POWER = 2, 3  # they reach the threshold within SLACK, at a dozen fits
HIGHEST_POWER = 3.0  # beyond it the toys lie so far out that they get no weight
DEEPER, MOST_DEEPENINGS = 1.25, 40  # of the power after a deficit, up to where any bin is empty
NEARLY_THERE = 0.97  # of the root of the data, as with no events no density could have all of it
NO_DEFICIT = 0.3  # a CLb above which plain toys reach the data, at a twentieth of the cost
LEAST_PRECISION = 0.3  # of a source, as a share of its own, which must stay positive
LEAST_YIELD = 0.03  # events, in a ratio of two yields of which either may be zero
IN_AN_EMPTY_BIN = 0.3  # events: three toys in four leave it empty, and the others stay possible

# The search for a limit.
POOLED_RATIO, COUNTED_RATIO = 1.125, 1.2  # of a lattice. Interpolation then errs by under 1%
WIDEST_BAND = 4.0  # over the median. An analytic band beyond it has run away
ABOVE_THE_GUESSES = 2  # steps that the first toys cover, as toys mostly give a higher limit
FARTHEST_LIMIT = 70.0  # from its guess. A signal that far above it is hidden by its own systematics
# CLs has levelled off if, this far above the guess, it has fallen by so few σ within that factor.
# Without a plateau it falls by 5σ there. Toys further out are slow, as a pull hides the signal.
PLATEAU_FROM, PLATEAU_FALL, PLATEAU_WIDTH = 8.0, 0.1, 4.0
USEFUL_ERROR = 0.3  # of a band, relative: with more it has no digit, and a bound says as much
USEFUL_ERROR_PER_SIGMA = 3.0  # the same for a coarse precision, at which any band has a third of it
FINEST_STEP = 0.125  # to which a jump of CLs is located: half a percent of error in the limit
WELL_BELOW = 2.0  # steps from a crossing, within which its own error covers a dip
MOST_LOOKS = 4  # at the dips of one limit. Each can triple their toys
MOST_ROUNDS = 50  # of one stage: five times what the published searches take
LEAST_LOG_CLS = -50.0  # a pool gives less where a tail is empty, which would spoil an interpolation
LEAST_COUNTED_CLS = 0.05  # of the level, for the same reason
BELOW_THE_CURVE = 0.3, 0.6  # further points of the curve, as shares of its lowest, for the figure

# Intervals.
MOST_MOVES = 8  # of the ends of an interval. They mostly settle in two or three
CLOSE_TO_AN_END = 0.03  # of its distance from the best fit: a critical value is the same there
COULD_BE_ACCEPTED = 0.8  # in σ above Wilks' threshold. Two equal minima raise 1σ to 1.4σ
VALUES_ACROSS = 16  # all that could be accepted, which then lie about a third of a σ apart
SAWTOOTH_STEP = 0.12  # in σ, of the scan for a discrete end: less than the width of a tooth
RISE_PER_STEP = 0.2  # the most by which a tooth's p-value rises over such a step, as a share
SAWTOOTH_HALVINGS = 5  # of a step, which locate the end to 0.004σ
MOST_SAWTOOTH_STEPS = 60  # over 7σ, beyond which the interval is taken to have no end
CLEARLY_REJECTED = 0.5  # of 1 − CL: no later tooth rises from there to the level
