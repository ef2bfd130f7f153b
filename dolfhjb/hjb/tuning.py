"""The numbers that steer the default method, each with its reason. All are free of units.

Where a threshold can follow from the method's ``tolerance`` it does, and the factor stands here. A number
that only one module reads may instead be named at the top of that module. The bounds that decide whether a
law has converged are not here, but in ``verification/criteria.py``.
"""

# --- What is aimed at, as multiples of the tolerance

#: The solve goes on while a gap is larger than this. The tolerance itself is for the mean.
WORST_GAP_AIMED_AT = 4.0
#: A prediction is measured from too few states to show its worst gap. So its typical gap is held to a
#: twentieth of the above, which is the usual ratio of the two.
TYPICAL_GAP_AIMED_AT = WORST_GAP_AIMED_AT / 20
#: The share of a run's cost that a basis may miss. The gap that this causes is of the same order.
BASIS_ERROR = 0.1
#: From fresh states a basis may miss so many times more, or no basis would ever do.
FRESH_SLACK = 10.0
#: The share of its cost to which a path is optimised, and the same on a large nonlinear reduced model.
PATH_ERROR, EXPENSIVE_PATH_ERROR = 0.02, 0.1
#: A basis that is to blame is refined by this factor on its tolerance, which is on squared errors.
BASIS_REFINEMENT = 10
#: Below this tolerance, the errors of time stepping would decide on bases and path lengths.
FINEST_TOLERANCE = 1e-5
#: A cost below this share of a typical run's counts as that of an equilibrium. Relative errors are never
#: taken against less, so that they stay finite there.
AT_REST = 1e-3

# --- Path lengths, in steps

#: So short that even an unstable model strays little under a poor guess.
FIRST_LENGTH = 16
#: A shorter path whose cost does not fall may just have had no time, and is not suspected of being trapped.
TRAPPED_AFTER = 256
#: Paths may always grow this long, and longer only while their cost still falls.
PATIENT_LENGTH = 4096
#: No horizon or period may have more steps, and no path grows further for a falling cost.
MAX_LENGTH = 50_000
#: Above this size of the basis, ``PATIENT_LENGTH`` shrinks in proportion, down to the share that follows.
PATIENT_SIZE = 10
LEAST_PATIENCE = 0.25
#: With nothing after its end, a path stops steering too soon. Only this first share of it is trusted.
TRUSTED_SHARE = 0.75
#: A run for snapshots is cut off once it costs more than was foreseen, by this multiple of that cost.
SNAPSHOT_OVERRUN = 2
#: A state has come to rest once it returns to within this share of its whole excursion.
RETURN_DISTANCE = 0.05

# --- Nodes. Squared distances are in units of cost, and relative to the value

#: The least squared distance between nodes. A node's quadratic model has an error of third order, so
#: closer nodes add no accuracy.
NODE_SPACING = 1e-4
#: A node that is further off is still left out, if the others predict its value to this share.
PREDICTED_VALUE = 1e-5
#: A run within this squared distance of the nodes has merged with the grid, whose value then ends it.
MERGED = 3e-3
#: Nodes whose value another path undercuts by this much lie on a worse local optimum.
UNDERCUT = 0.01
#: A node may lead a state to a better local optimum, if it is within the first of these squared distances
#: and foresees a cost that is lower than the law's by the second.
BRANCH_REACH, BRANCH_GAIN = 0.05, 0.003

# --- The prediction

#: Its lengths in steps, which are tried in turn.
PREDICTION_STEPS = (4, 8, 16, 32)
#: A longer one is taken only if it brings the gaps below this share of the shorter one's.
PREDICTION_GAIN = 0.7
#: No longer one is tried once the typical gap is this share of the tolerance. New nodes then do the rest.
GAP_BEFORE_NODES = 0.5
#: Its nodes lie so many times further apart, in squared distance, than those of a plain blend.
PREDICTION_SPACING = 30.0
#: The plain blend's calls are the quickest. So it gets more nodes first, in so many rounds, while its
#: mean gap is within this multiple of the tolerance.
BLENDING_ROUNDS, BLENDING_REACH = 3, 4.0
#: With more coordinates than this, nodes are too expensive and close gaps too slowly for that.
BLENDING_SIZE = 32
#: The most ``call_effort`` of a prediction that the solver chooses: 32 steps of 59 coordinates, or 8 of 96.
CALL_EFFORT = 8.1e6
#: A round screens this many states under a prediction, divided by the prediction's ``call_effort``.
SCREENING_EFFORT = 5e5
#: If that covers all of the round's states, the law must meet its aim in so many rounds in a row.
CONFIRMING_ROUNDS = 3
#: A state gets nodes whatever its gap, if the nodes' value there is off by more than this share.
VALUE_MISS = 0.01

# --- Limits. An excess is a share of the limit's range

#: Breaking a limit by its whole range for one step costs so many times a typical run's cost.
LIMIT_PRICE = 1e3
#: Where paths break a limit, a price this many times higher shows whether they have to.
PRICE_TRIAL = 1e4
#: A prediction may get these lengths too, as braking ahead of a limit can take long.
BRAKING_STEPS = (64, 128, 256)
#: So many first steps of each path from a start all keep their nodes.
UNTHINNED_STEPS = 17
#: The lengths for braking are first tried from so many fresh states.
BRAKING_PROBES = 4
#: Within this of a limit, the basis must foresee its excess to this share of the tolerance.
NEAR_LIMIT, LIMIT_ERROR = 0.1, 0.4
#: Once a run comes that near, the basis's tolerance is at most this multiple of the limit's, squared.
LIMIT_BASIS = 4.0
#: The basis is refined for a limit's sake down to this tolerance, below which its vectors are rounding.
FINEST_BASIS = 1e-11
#: The rows of a field are chosen for the samples, and for points off them by this share of their spread.
HOT_SPOT_SPREAD = 0.1
#: With rows, no blend can stand in for the law. So a round runs the law itself from at least so many states.
LEAST_SCREENED = 32
#: Where dt does not divide the period, the limits are also checked at the user's steps, over so many periods.
OFF_GRID_PERIODS = 8
#: A prediction is too short to brake, if the law loses this share of a state's cost.
LOST_GAP = 0.1
#: A verdict has so many runs with a preview. Their parameters change after this share of it.
PREVIEWED_RUNS, PREVIEWED_CHANGE = 2, 0.75

# --- Validation

#: The largest perturbation, as a share of the region that the optimal paths from the starts cover.
LARGEST_PERTURBATION = 0.3
#: A closed loop has diverged once it is so many radii of the grid away from it.
DIVERGED = 30.0
#: A fresh state from which no optimum is found is moved halfway to a given one, so many times.
RETREATS = 2
#: A baseline may have to pay before it earns. So it runs until it exceeds the law's cost by this multiple.
BASELINE_MARGIN = 2.0
#: Rounds without gain, and renewals of the basis at one path length, after which more will not help.
PATIENCE = 5
#: A grid that took more rounds than this is not rebuilt for the accuracy of the value alone.
EXPENSIVE_ROUNDS = 3
#: A round has gained if it brings the mean gap below this share of the least so far.
PROGRESS = 0.8
#: A strong pulse of a control, for so many steps before the law takes over, may lead to a better optimum.
PULSE_STEPS = (10, 40)
#: Pulses multiply the closed loops to be run, which only a basis up to this size can afford.
PULSES_UP_TO = 12
#: The share of a fresh state's size by which it leaves the span of the basis and the starts.
OUTSIDE_SPAN = 0.03

# --- Several starts for the optimal paths

#: Constant controls are tried from so many of the starts, and from the others only if one of these gains.
MULTISTART_PROBES = 4
#: A guess may cost so many times as much as the known optimum, before it is made weaker.
MULTISTART_CEILING = 30.0
#: Up to this size of the basis, paths are so cheap that all guesses are optimised.
MULTISTART_ALL_UP_TO = 6
#: Above it, only so many of the cheapest are, and only if they cost at most this share more than the optimum.
MULTISTART_GUESSES, MULTISTART_EXCESS = 3, 2.0

# --- Flows

#: The singular values of a flow fall slowly. Its basis has so many vectors, and then this many times more
#: whenever the full model shows that they do not suffice.
FIRST_FLOW_BASIS, BASIS_GROWTH = 96, 1.35

# --- The estimator

#: The squared share of a state or of an adjoint response that its basis may miss, before the usual margin.
ESTIMATOR_TOLERANCE = 1e-4
#: The root mean square share of its range by which the basis may miss a state, whatever its inner product.
PICTURE_ERROR = 5e-3
#: The longest runs for its snapshots, and its vectors beyond the controller's on a large model.
ESTIMATOR_STEPS, ESTIMATOR_VECTORS = 400, 96
#: Its substeps are doubled while its steps err by more than this share of their lengths.
STEP_ERROR = 5e-3
#: Errors of the reduced model last for several steps, so their variance counts so many times.
MODEL_ERROR_FACTOR = 10.0
#: No reading is trusted beyond this share of its range, which keeps the covariance well above its rounding.
FINEST_READING = 1e-4
#: By default, disturbances move the state and the parameters by this share of their ranges in a transient.
DRIFT = 0.1

#: With ``offset_free``, a typical offset is this share of a control's size, or of a reading's range.
CONTROL_OFFSET, READING_OFFSET = 0.25, 0.1
#: They drift by this share of that size in a transient. A faster drift would narrow the loop's margins.
OFFSET_DRIFT = 0.3
#: A design that falls short is tried with these factors on the drift, and then with these finer tolerances.
DRIFT_FACTORS = (100.0, 0.01)
FINER_ESTIMATORS = (1e-7, 0.0)

# --- Memory and effort

#: Entries of float64 that a batch of paths may hold.
ENTRIES_AT_ONCE = 20_000_000
#: The grid stops growing once its Hessians take this much memory.
MAX_NODE_BYTES = 1e9
#: Unknowns from which runs of the full model take most of the time, and so are kept few.
LARGE_MODEL = 1000
#: Unknowns up to which a step of many more runs side by side takes hardly longer.
SMALL_MODEL = 32
