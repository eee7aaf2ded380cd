"""What can be known of the accelerator's program without an accelerator.

The useful share of lane-steps is counted by running that program on the CPU. The kernels and the
waits for the host are counted in the program as compiled for an A100. None of this is a GPU's speed.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from .harness import Comparison, Contender, Job, Target, Verdict, a100
from .problems import hare_lynx, petab
from .w4_continuous_shooting import with_jaxest as continuous_shooting

BOEHM = "Boehm_JProteomeRes2014"
ITEMS_PER_LANE = 8
COMPILED_LANES = 2048
SAME_NLL = 1e-6
INTERPRETED = "jaxest, kernel interpreted"

Search = Callable[..., Job]
"""Takes a number of starts and, by keyword, an executor."""


@dataclass(frozen=True)
class Counted(Verdict):
    share: float = 0.0
    kernels: float = 0.0


def multistart(count: int, executor=None) -> Job:
    return hare_lynx.with_jaxest(hare_lynx.starts(count), executor=executor)


def batch_of(search: Search, count: int):
    """The first batch that a search would run."""
    from jaxest._batch.job import Executor

    class Seen(Exception):
        pass

    class Spy(Executor):
        def _run(self, job, pending, deliver):
            raise Seen(job)

    try:
        search(count, executor=Spy()).run()
    except Seen as seen:
        return seen.args[0]
    raise AssertionError("The search ran no batch.")


def program_of(job, lanes: int, kernel: str = "off"):
    """`kernel` is a value of JAXEST_GPU_KERNEL."""
    from jaxest._batch.kernels import with_kernels
    from jaxest._batch.lanes import Lanes
    from jaxest._lanes.schedule import Plan

    return with_kernels(Lanes(job.traced, Plan(lanes, on_cpu=False)), kernel)


def useful_share(search: Search, lanes: int, kernel: str = "off") -> Job:
    import jax

    from jaxest._batch.lanes import CompiledLanes
    from jaxest._batch.sharing import share_out

    job = batch_of(search, ITEMS_PER_LANE * lanes)
    runner = CompiledLanes(program_of(job, lanes, kernel), jax.devices("cpu")[0])
    compiled, counts, done, results = runner.compiled, [], [], job.empty_results()

    def counting(*arguments):
        found = compiled(*arguments)
        has_more = len(done) + lanes < job.size
        counts.append((found[1].steps, found[1].slots, has_more))
        return found

    def deliver(positions, rows) -> None:
        done.extend(positions)
        for leaf, new in zip(results, rows):
            leaf[positions] = new

    def run() -> dict:
        runner.compiled = counting
        share_out(job, [runner], np.arange(job.size), deliver)
        assert sorted(done) == list(range(job.size))
        steps, slots, early = np.array(counts).T
        shares = {"share": steps.sum() / slots.sum(), "early": steps @ early / (slots @ early)}
        passes, verdicts = slots.sum() / lanes, runner.verdicts
        return {
            **shares,
            "lanes": lanes,
            "passes": passes,
            "verdicts": verdicts,
            "results": results,
        }

    return Job(run, job.size)


def interpreted_kernel(lanes: int) -> Job:
    """The kernel's schedule and results, from Pallas's interpreter, beside the threads' results."""
    from unittest import mock

    import jax

    import jaxest as jx
    from jaxest._lanes.kernel.launch import CycleKernel
    from jaxest._lanes.kernel.trial import Verdict as Trial

    launches, launch = [], CycleKernel.__call__

    def counted_launch(kernel, values, passes):
        if isinstance(passes, int):  # Those of the trial are traced.
            jax.debug.callback(lambda: launches.append(passes))
        return launch(kernel, values, passes)

    with mock.patch.object(CycleKernel, "__call__", counted_launch):
        schedule = useful_share(multistart, lanes, "interpret")

    def run() -> dict:
        found, job = schedule.run(), batch_of(multistart, schedule.count)
        expected = job.empty_results()
        job.run(jx.Threads(), np.arange(job.size), expected)
        ends = (job.traced.result_structure.unflatten(x) for x in (found["results"], expected))
        same = np.isclose(*(end.objective for end in ends), rtol=0, atol=SAME_NLL, equal_nan=True)
        return found | {
            "steps": found["passes"] / len(launches),
            "same": same.mean(),
            "agrees": found["verdicts"].tolist() == [Trial.AGREES],
        }

    return Job(run, schedule.count)


def compiled_kernel() -> Job:
    from jaxest._lanes.schedule import STEPPING_SCOPE

    def run() -> dict:
        lanes = program_of(batch_of(multistart, 2), COMPILED_LANES, "on")
        text = a100.compiled_text(lanes.function, *lanes.arguments)
        (cost,), (kernel,) = a100.loop_costs(text, STEPPING_SCOPE), lanes.plan.kernels.values()
        return {**cost._asdict(), "operations": kernel.operations}

    return Job(run)


def flat_loop(search: Search) -> Job:
    from jaxest._lanes.schedule import PASSES, STEPPING_SCOPE

    def run() -> dict:
        lanes = program_of(batch_of(search, 2), COMPILED_LANES)
        text = a100.compiled_text(lanes.function, *lanes.arguments)
        kernels, waits = max(a100.loop_costs(text, STEPPING_SCOPE))
        steps = PASSES if lanes.program.body.has_cycle else 1
        return {"kernels": kernels / steps, "waits": waits / steps}

    return Job(run)


def under_vmap(search: Search) -> Job:
    """The same iteration under JAX's own `vmap`, which is how the first release ran it."""
    from unittest import mock

    import jax

    from jaxest._batch.tracing import stacked
    from jaxest._lanes.jaxprs import ITERATIONS, STEPS, marked

    with mock.patch("jaxest._derivatives.controlled.in_lanes", lambda solve: solve()):
        traced = batch_of(search, 2).traced

    def iterate(shared, states):
        advance, finished = (
            jax.vmap(partial(f, shared)) for f in (traced.advance, traced.finished)
        )
        with marked(ITERATIONS):
            return jax.lax.while_loop(lambda states: ~finished(states).all(), advance, states)

    def run() -> dict:
        text = a100.compiled_text(iterate, traced.shared, stacked(traced.state, COMPILED_LANES))
        # The innermost marked loop is the solver's step, or the iteration if nothing is solved.
        costs = a100.loop_costs(text, rf"(?:{STEPS}|{ITERATIONS})\)?")
        return min(costs)._asdict()

    return Job(run)


def check(name: str, answers) -> Counted:
    found = answers[name]
    if "share" in found:
        note = f"{found['share']:.0%} of the steps of {found['lanes']:,} lanes are useful"
        note += f"; {found['early']:.0%} until the last start has begun"
        return Counted(0 < found["share"] <= 1, note, share=found["share"])
    note = f"{found['kernels']:.3g} kernels and {found['waits']:.2g} waits for the host a step"
    return Counted(found["kernels"] > 0, note, kernels=found["kernels"])


def check_kernel(name: str, answers) -> Counted:
    found = answers[name]
    if name == INTERPRETED:
        counted = check(name, answers)
        note = f"{found['steps']:.1f} steps a launch; {found['same']:.1%} of the starts end where "
        note += f"the threads' do; {counted.note}"
        # On a rough likelihood, rounding sends a few starts elsewhere.
        return Counted(found["agrees"] and found["same"] > 0.9, note, share=counted.share)
    if INTERPRETED not in answers:
        return Counted(False, "the steps of a launch were not counted")
    steps = answers[INTERPRETED]["steps"]
    counted = check(name, {name: {key: found[key] / steps for key in ("kernels", "waits")}})
    note = f"{counted.note}; the kernel has {found['operations']:,} operations"
    return Counted(counted.right, note, kernels=counted.kernels)


def in_one_kernel(lanes: int) -> Comparison:
    contenders = [
        Contender(INTERPRETED, partial(interpreted_kernel, lanes), repeats=0),
        Contender("jaxest, kernel", compiled_kernel, ["jax_cuda12_plugin"], a100.ENVIRONMENT, 0),
    ]
    targets = [
        Target("useful share of lane-steps", 0.7, [], INTERPRETED, lambda m: m.verdict.share),
        Target("steps for each kernel", 1, [], "jaxest, kernel", lambda m: 1 / m.verdict.kernels),
    ]
    title = "hare and lynx, with the steps in a Pallas kernel"
    return Comparison("w10-kernel", title, "Runs", contenders, check_kernel, targets)


def counts(name: str, title: str, search: Search, lanes: int) -> Comparison:
    def compiled(label: str, prepare: Callable[[Search], Job]) -> Contender:
        return Contender(
            label, partial(prepare, search), ["jax_cuda12_plugin"], a100.ENVIRONMENT, 0
        )

    contenders = [
        Contender("jaxest, schedule", partial(useful_share, search, lanes), repeats=0),
        compiled("jaxest, XLA", flat_loop),
        compiled("vmap", under_vmap),
    ]
    targets = [
        Target(
            "useful share of lane-steps", 0.7, [], "jaxest, schedule", lambda m: m.verdict.share
        ),
        Target("fewer kernels a step", 5, ["vmap"], "jaxest, XLA", lambda m: 1 / m.verdict.kernels),
    ]
    return Comparison(f"w10-{name}", title, "Runs", contenders, check, targets)


def on_the_cpu(starts: int, lanes: int) -> Comparison:
    def in_lanes() -> Job:
        import jaxest as jx

        return multistart(starts, jx.Devices(lanes=lanes))

    name = f"jaxest, {lanes} lanes"
    return Comparison(
        "w10-cpu",
        "hare and lynx, with the CPU as one device",
        "Optima",
        [Contender(name, in_lanes), Contender("jaxest, threads", partial(multistart, starts))],
        lambda name, answers: hare_lynx.judge(answers[name], starts),
        [Target("the threads", 0.5, ["jaxest, threads"], name)],
    )


def comparisons(quick: bool) -> list[Comparison]:
    many, few = (32, 2) if quick else (256, 16)
    return [
        counts("hare-lynx", "hare and lynx, multistart", multistart, many),
        in_one_kernel(many),
        counts(
            "boehm", "Boehm's model, multistart", partial(petab.multistart_with_jaxest, BOEHM), few
        ),
        counts(
            "shooting", "continuous shooting, four species", partial(continuous_shooting, {}), few
        ),
        on_the_cpu(ITEMS_PER_LANE * 256 // (8 if quick else 1), 32 if quick else 256),
    ]
