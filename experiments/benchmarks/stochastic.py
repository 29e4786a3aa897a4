"""Stochastic runs of an SIR model beside rebop and a vectorised NumPy loop.

python experiments/benchmarks/stochastic.py [--million]
"""

import resource
import sys
import time

import numpy as np

import jaxepi

BETA, GAMMA, DAYS = 0.3, 0.1, 250


class SIR(jaxepi.Model):
    people: float
    infected = ("I",)

    def flows(self, t, x, u):
        return [("S", "I", BETA / self.people * x["S"] * x["I"]), ("I", "R", GAMMA * x["I"])]


def sir(people):
    return SIR(people, initial={"S": people - 10, "I": 10, "R": 0})


def timed(label, runs, work):
    """The best of three, once compiled. The work gives each run's final size."""
    work(min(runs, 512))
    best = (np.inf, np.inf)
    for _ in range(3):
        start = np.array([time.perf_counter(), time.process_time()])
        sizes = work(runs)
        best = min(best, tuple([time.perf_counter(), time.process_time()] - start))
    rates = f"{runs / best[0]:,.0f} runs a second, {runs / best[1]:,.0f} a CPU second"
    print(f"{label}: {rates}; mean final size {np.mean(sizes):,.0f}")


def ours(people, **options):
    return lambda runs: (
        jaxepi.stochastic_outcomes(sir(people), DAYS, runs=runs, **options)["final_size"].values
    )


def by_rebop(runs, people=10_000):
    import rebop

    model = rebop.Gillespie()
    model.add_reaction(BETA / people, ["S", "I"], ["I", "I"])
    model.add_reaction(GAMMA, ["I"], ["R"])
    start = {"S": people - 10, "I": 10}
    return [people - 10 - model.run(start, DAYS, 1, rng=k)["S"].values[-1] for k in range(runs)]


def by_numpy(runs, people=1_000_000, step=0.25):
    rng, susceptible, ill = np.random.default_rng(0), np.full(runs, people - 10), np.full(runs, 10)
    for _ in range(round(DAYS / step)):
        new = rng.binomial(susceptible, -np.expm1(-BETA * ill / people * step))
        susceptible, ill = (
            susceptible - new,
            ill + new - rng.binomial(ill, -np.expm1(-GAMMA * step)),
        )
    return people - 10 - susceptible


if __name__ == "__main__":
    if "--million" in sys.argv:
        start = time.perf_counter()
        ours(1_000_000, method="steps", step=0.25)(1_000_000)
        memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        print(f"a million runs: {time.perf_counter() - start:.0f} s, {memory:.2f} GB")
    else:
        timed("exact, jaxepi", 8192, ours(10_000))
        timed("exact, rebop", 300, by_rebop)
        timed("steps, jaxepi", 16384, ours(1_000_000, method="steps", step=0.25))
        timed("steps, NumPy", 8192, by_numpy)
