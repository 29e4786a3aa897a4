"""Uncontrolled runs of an ensemble at equal error, beside compiled solvers."""

import functools
import os
import time
import timeit

from benchmarks import ours, workloads
from benchmarks.accuracy import RUN_ERROR, TIGHT_RUN_ERROR, exact_runs, loosest, run_error
from benchmarks.measure import ONE_THREAD, measure
from benchmarks.peers import compiled_stiff, plain_diffrax
from benchmarks.results import Line, Row, describe, fastest, ratio

_CHECKED, _LOOPED = 16, 400
_NOTE = (
    "The error is the worst relative error of a final state or cost. A peer is judged on the first "
    f"{_CHECKED} members, against SciPy's Radau. jaxepi is judged on those and on all the rest, "
    "against a far tighter run of its own. Each side has the loosest tolerance, in half decades, "
    "that is accurate, and each peer the fastest of its variants. `run_ensemble` also finds each "
    "compartment's peak."
)


class _Runs:
    def __init__(self, name, limit, guess, quick):
        """`guess` is where the search for jaxepi's tolerance starts."""
        count, self.quick, self.limit = 1000 if quick else 10_000, quick, limit
        self.ensemble = getattr(workloads, name)(count)
        self.work = f"{count:,} {name} runs to {limit:.0e}"
        self.equations, self.members = self.ensemble.equations(), self.ensemble.members
        self.exact = exact_runs(self.equations, self.members[:_CHECKED], 1e-3 * limit)
        self.exact_for_all = ours.runs_by_vmap(*self.ensemble, 1e-3 * limit)()
        self.exact_for_all[:_CHECKED] = self.exact
        by_vmap = functools.partial(ours.runs_by_vmap, *self.ensemble)
        rtol = self._loosest(by_vmap, self.exact_for_all, guess)
        self.ours = [
            self._our_line("jaxepi vmap(simulate)", ours.runs_by_vmap, rtol),
            self._our_line("jaxepi run_ensemble", ours.runs, rtol),
        ]

    def _loosest(self, prepare, exact, guess=None):
        return loosest(
            lambda rtol: run_error(self.equations, prepare(rtol)(), exact) <= self.limit, guess
        )

    def _line(self, side, found, settings):
        exact = self.exact_for_all if side.startswith("jaxepi") else self.exact
        error = run_error(self.equations, found.answer, exact)
        return Line(self.work, side, found, error, error <= self.limit, settings)

    def _our_line(self, side, prepare, rtol):
        if rtol is None:
            return Line(self.work, side)
        found = measure(prepare, self.ensemble._asdict() | {"rtol": rtol}, once=self.quick)
        return self._line(side, found, describe({"rtol": rtol}))

    def peer(self, side, prepare, variants, looped=None, environment=ONE_THREAD):
        """A variant's `atol`, if it has one, is a share of the `rtol` that is searched for."""
        few, timed = functools.partial(prepare, self.equations, self.members[:_CHECKED]), []
        for variant in variants:

            def at(rtol, variant=variant):
                absolute = {"atol": variant["atol"] * rtol} if "atol" in variant else {}
                return variant | {"rtol": rtol} | absolute

            if rtol := self._loosest(lambda rtol: few(**at(rtol)), self.exact):
                times = timeit.repeat(few(**at(rtol)), timer=time.process_time, number=1, repeat=3)
                timed.append((min(times), at(rtol)))
        if not timed:
            return Line(self.work, side)
        chosen, members = min(timed, key=lambda pair: pair[0])[1], self.members[:looped]
        case = {"equations": self.equations, "members": members, **chosen}
        found = measure(prepare, case, once=self.quick, environment=environment)
        about = describe(chosen) + f"; timed on {looped} members and scaled" * bool(looped)
        return self._line(side, found.scaled(len(self.members) / len(members)), about)

    def heyoka(self):
        from benchmarks.peers import heyoka_batch  # which has no wheel for some systems

        return self.peer("heyoka", heyoka_batch.batches, [{"width": 8}, {"width": 16}])

    def row(self, peers, target):
        ratios = [ratio(self.work, [(mine, fastest(peers))], target) for mine in self.ours]
        return Row(self.work, _NOTE, [*self.ours, *peers], ratios)


_runs = functools.cache(_Runs)  # two rows share jaxepi's side


def beside_heyoka(quick):
    runs = _runs("seqiahr", RUN_ERROR, 1e-5, quick)
    return runs.row([runs.heyoka()], 1)


def tightly_beside_heyoka(quick):
    runs = _runs("seqiahr", TIGHT_RUN_ERROR, 1e-7, quick)
    return runs.row([runs.heyoka()], 0.33)


def beside_diffrax(quick):
    runs, flags = _runs("seqiahr", RUN_ERROR, 1e-5, quick), {"XLA_FLAGS": os.environ["XLA_FLAGS"]}
    # The option that jaxepi gives XLA is open to the peer too, if it helps.
    sides = {"vmap(diffeqsolve)": {}, "the same with jaxepi's XLA_FLAGS": flags}
    peers = [
        runs.peer(side, plain_diffrax.batch, [{"atol": 1.0}], environment=environment)
        for side, environment in sides.items()
    ]
    return runs.row(peers, None)


def stiff_beside_compiled(quick):
    runs, shares = _runs("seirw", RUN_ERROR, 1e-4, quick), [{"atol": 1e-3}, {"atol": 1.0}]
    methods = [share | {"method": method} for share in shares for method in ("bdf", "esdirk34")]
    peers = [
        runs.peer("pydiffsol", compiled_stiff.diffsol, methods, _LOOPED),
        runs.peer("libroadrunner", compiled_stiff.roadrunner, shares, _LOOPED),
    ]
    return runs.row(peers, 2)
