"""How much work a solve spends on the full model. It never changes what a law must meet."""

from typing import NamedTuple

from dolfhjb.hjb import tuning


class Budget(NamedTuple):
    """The effort for a model of one size. It is chosen once, at the start of a solve.

    It follows from the number of unknowns, since a measured time would make the law depend on the machine,
    its load and the number of ranks.

    Attributes
    ----------
    first_length : int
        The steps of the first optimal paths.
    first_runs : int
        The starts whose free runs give the first basis.
    first_slack : float
        The factor on the error of their steps. Any later basis outweighs them, so they may be rough.
    followed_paths : int
        The optimal paths that the full model follows, to enrich the basis.
    spare_snapshots : int
        The snapshots that are taken beyond what the basis needs to double.
    fresh_states : int
        The runs from fresh states in a verdict.
    sensed_runs : int
        The starts in the verdict on an estimator. Half as many other states join them.
    substeps : int
        The parts into which a verdict cuts each step from the given starts. A prime shares few stage times
        with the whole step.
    is_thrifty : bool
        Whether to leave out runs that only foresee what the verdict would show.
    constant_baselines : bool
        Whether the verdict also tries constant controls across the box.
    """

    first_length: int
    first_runs: int
    first_slack: float
    followed_paths: int
    spare_snapshots: int
    fresh_states: int
    sensed_runs: int
    substeps: int
    is_thrifty: bool
    constant_baselines: bool

    @staticmethod
    def of(unknowns: int, starts: int) -> "Budget":
        if unknowns > tuning.LARGE_MODEL:
            return Budget(
                first_length=2 * tuning.FIRST_LENGTH,
                first_runs=1,
                first_slack=10.0,
                followed_paths=4,
                spare_snapshots=0,
                fresh_states=2,
                sensed_runs=2,
                substeps=3,
                is_thrifty=True,
                constant_baselines=False,
            )
        return Budget(
            first_length=tuning.FIRST_LENGTH,
            first_runs=4,
            first_slack=1.0,
            followed_paths=32,
            spare_snapshots=100,
            fresh_states=8 if starts == 1 else 12,
            sensed_runs=4,
            substeps=13 if unknowns <= tuning.SMALL_MODEL else 5,
            is_thrifty=False,
            constant_baselines=unknowns <= tuning.SMALL_MODEL,
        )

    def __str__(self) -> str:
        return (
            f"the full model follows up to {self.followed_paths} optimal paths, "
            f"and a verdict runs it from {self.fresh_states} fresh states"
        )
