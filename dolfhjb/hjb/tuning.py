"""The numbers that steer the default method, each with its reason. All are free of units.

Where a threshold can follow from the method's ``tolerance`` it does, and the factor stands here.
"""

# --- What is aimed at, as multiples of the tolerance

#: The solve goes on while a gap is larger than this. The tolerance itself is for the mean.
WORST_GAP_AIMED_AT = 4.0
#: The share of a run's cost that a basis may miss. The gap that this causes is of the same order.
BASIS_ERROR = 0.1
#: From fresh states it may miss so many times more, or no basis would ever do.
FRESH_SLACK = 10.0
#: Below this tolerance, the errors of time stepping would decide on bases and path lengths.
FINEST_TOLERANCE = 1e-5
#: Costs below this share of a typical run's are at rest, and errors in them count against that share.
AT_REST = 1e-3

# --- Path lengths, in steps

#: So short that even an unstable model strays little under a poor guess.
FIRST_LENGTH = 16
#: A shorter path whose cost does not fall may just have had no time, and is not suspected of being trapped.
TRAPPED_AFTER = 256
#: Paths may always grow this long, and longer only while their cost still falls.
PATIENT_LENGTH = 4096
MAX_LENGTH = 50_000
#: Above this size of the basis, patience shrinks in proportion, down to a quarter.
PATIENT_SIZE = 10
#: A state has come to rest once it returns to within this share of its whole excursion.
RETURN_DISTANCE = 0.05

# --- Nodes. Squared distances are in units of cost, and relative to the value

#: Nearer than this to another, a node adds nothing, as its own model is good to the power 3/2 of it.
NODE_SPACING = 1e-4
#: Nor does it if the others predict its value this well.
PREDICTED_VALUE = 1e-5
#: Within this of the grid, the grid knows the rest of a run.
MERGED = 3e-3
#: Nodes whose value another path undercuts by this much lie on a worse local optimum.
UNDERCUT = 0.01
#: A node may lie on a better one if it is so near to a state, and foresees so much less cost than the law.
BRANCH_REACH, BRANCH_GAIN = 0.05, 0.003

# --- The exact law of a linear-quadratic model. Its calls are slower, so blending is tried first

#: Blending gives way to it once its gaps are so many times the aim, or after so many rounds.
EXACT_LAW_EXCESS, EXACT_LAW_ROUNDS = 4.0, 3
#: And at once if the Hessians on one path have so many entries, as for a wave that hardly decays.
EXACT_LAW_ENTRIES = 300_000
#: The fresh states of a round, all of which are optimised.
EXACT_LAW_SCREENED = 12
#: The most future controls whose bounds it heeds. It keeps a dense matrix of this order.
MAX_PLANNED_CONTROLS = 1200
#: It heeds them so many times as long as they bound any optimal path that is known.
PLANNING_MARGIN = 4

# --- The trend, which supplies the curvature between nodes in many dimensions

#: The equations of its fit. Their dense matrix is factored in a quarter of a second.
TREND_EQUATIONS = 2600
#: The sizes of basis for which it is tried. Below, nodes are dense. Above, too few centres could be afforded.
TREND_SIZES = range(4, 41)
#: Its kernels' width as a share of the grid's radius, and the ridge that lets it miss a kink.
TREND_WIDTH, TREND_RIDGE = 0.65, 1e-3
#: A centre lies beside a jump if its residual is so many times the median.
TREND_OUTLIER = 2.0
#: It is used if it cuts the error at unseen nodes to this share.
TREND_GAIN = 0.8

# --- Validation

#: The largest perturbation, as a share of the region that the optimal paths from the starts cover.
LARGEST_PERTURBATION = 0.3
#: A closed loop has diverged once it is so many radii of the grid away from it.
DIVERGED = 30.0
#: A fresh state from which no optimum is found is moved halfway to a given one, so many times.
RETREATS = 2
#: Rounds without gain, and renewals of the basis at one path length, after which more will not help.
PATIENCE = 5
#: A grid that took more rounds than this is not rebuilt for the accuracy of the value alone.
DEAR_ROUNDS = 3
#: A round has gained if it brings the mean gap below this share of the least so far.
PROGRESS = 0.8
#: Detours at full control, of these lengths in steps, may lead to a better local optimum.
DETOUR_STEPS = (10, 40)
#: Detours multiply the closed loops to be run, which only so small a reduced model can afford.
DETOURS_UP_TO = 12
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

# --- Costly models: nonlinear, with so large a basis that a path takes seconds (``Integrator.is_costly``)

#: Work goes on only while they miss this tolerance. The verdict is still by the user's.
COSTLY_TOLERANCE = 1e-2
#: They get this share of ``max_rounds``, and each round screens so many states and optimises from so many.
COSTLY_ROUNDS, COSTLY_SCREENED, COSTLY_OPTIMISED = 0.07, 16, 6
#: Their paths are not doubled for a state that returns this near. A wave on its way is still far beyond it.
COSTLY_RETURN_DISTANCE = 0.25
#: The singular values of a flow fall slowly. Its basis has so many vectors, and then this many times more
#: whenever the full model shows that they do not suffice.
FIRST_FLOW_BASIS, BASIS_GROWTH = 96, 1.35

# --- The estimator

#: The squared share of a state or of an adjoint response that its basis may miss, before the usual margin.
ESTIMATOR_TOLERANCE = 1e-4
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

# --- Memory and effort

#: Entries of float64 that a batch of paths may hold.
ENTRIES_AT_ONCE = 20_000_000
MAX_NODE_BYTES = 1e9
#: Unknowns from which runs of the full model take most of the time, and so are kept few.
LARGE_MODEL = 1000
#: Unknowns up to which a step of many more runs side by side takes hardly longer.
SMALL_MODEL = 32
