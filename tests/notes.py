"""Filters for the warnings that some tests expect, as arguments of `pytest.mark.filterwarnings`.

Any other `DistnetWarning` fails a test. Each filter matches the start of a message, and may contain no colon after
the first. `POOR_FIT` and `SCATTER` are in `tests.support`.
"""

# About the runs.
CONSTANT_RUNS = "ignore:Each of the .* runs of .* gave"
FAILURES_CLUSTER = "ignore:The failed points cluster"
MIXED_YES_AND_NO = "ignore:The yeses and noes of .* are mixed"
NOISY_MODEL = "ignore:The model is noisy"
REGION_WITHOUT_RUNS = "ignore:The runs cover the inputs poorly|No run has a value where|Only one run lies where"
RUNS_ON_A_SURFACE = "ignore:The runs lie on a surface"
TOO_FEW_TO_TEST = "ignore:The runs are too few to test each other"
COARSE_STEPS = "ignore:Most of the error of .* lies between the runs' steps"

# About a table.
CORRELATED_COLUMNS = "ignore:These columns are strongly correlated"
FEW_LEVELS = "ignore:These columns take few values"
GUESSED_INPUTS = "ignore:No inputs were given"
REPEATED_COLUMN = "ignore:.* The rows cannot tell such columns apart"
REPEATED_ROWS = "ignore:.* rows repeat an earlier point"
ROWS_LEFT_OUT = "ignore:Left out .* rows? "

# About the course of a goal.
ALL_COMBINATIONS = "ignore:Every combination of the inputs has been run|This chance is the sum over all combinations"
ANSWER_FAILED = "ignore:The goal's answer could not be worked out"
CHOOSING_FAILED = "ignore:Choosing runs for the goal failed"
PRECISION = "ignore:The precision holds for the regions|The runs ended before the precision"
RESULTS_MISSING = "ignore:.* chosen points have no result"

# About a probability or a quantile.
BEYOND_THE_DATA = "ignore:This (tail|event) .*lies beyond the data"
EVENT_ALWAYS_OR_NEVER_MET = "ignore:(Each|None) of the .* runs has met this event"
ONLY_THE_SIDE_IS_KNOWN = "ignore:Many runs tell only on which side of the limit"
INPUTS_UNRESOLVED = "ignore:The .* runs have not resolved the effects"
ROUGH_MODEL = "ignore:The runs scatter about the emulator"
TAIL_SMOOTHED_AWAY = "ignore:At least .* lie in this tail"
UNKNOWN_REGION = "ignore:Runs fail on about|.* has no value from a run where|About .* of the posterior lies where runs"

# About an optimum.
INFEASIBLE = "ignore:No design meets the limits"
LIMIT_IN_DOUBT = "ignore:Within the surrogate's error, the (chance for|model may violate)"
ONLY_THE_MEAN_IS_HELD = "ignore:Only the mean of .* is held within its range"
OPTIMUM_AT_A_BOUND = "ignore:The optimum has .* bound"
OPTIMUM_IN_DOUBT = "ignore:The surrogate is unsure at this optimum|This is the best run, and the runs suggest"
SUM_BEYOND_THE_RUNS = "ignore:At this design, a weighted sum of the inputs"
SEARCHED_RANGE = "ignore:An unbounded input is searched|An input whose distribution was guessed is searched"

# About a posterior, and a surrogate under conditions.
DATA_MISMATCH = "ignore:No input matches the data"
ERROR_EXCEEDS_NOISE = "ignore:The surrogate's error still exceeds the noise"
ERROR_EXCEEDS_SPREAD = "ignore:Under these inputs the surrogate's error is a large part"
OUTSIDE_THE_RUNS = "ignore:The new inputs reach outside what the runs cover"
PRIOR_UNCHANGED = "ignore:The data leave .* as the prior had it"

# About an export.
NO_COMPILER = "ignore:The FMU has sources and no binary"
