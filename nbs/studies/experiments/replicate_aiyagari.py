"""Aiyagari's model: the paper's two tables and its path, and recovery on further samples."""

import numpy as np
import pandas as pd

import sgn_nb as sgn
from sgn_nb.models.aiyagari import example

from .harness import Job, Row
from .paper_rivals import RIVALS
from .replicate_runs import (
    Runner,
    calls_needed,
    parameter_rows,
    run_classic,
    run_rival,
    run_smm,
    split_paths,
)

BANDWIDTHS = (0.5, 0.2, 0.1, 0.05, 0.01)
TUNINGS = ((0.1, 0.0), (0.2, 0.0), (0.4, 0.0), (0.01, 0.0), (0.01, 0.81))  # Besides (0.1, 0.47)
RIVAL_CALLS = 2000
CLASSIC_SAMPLES, DEFAULT_SAMPLES = 3, 60
LEAST = 0.0  # On the first sample all ten moments can be matched


def classic_run(
    bandwidth: float | str,
    units: str,  # "own": the parameters'; "box": a quarter of each parameter's range
    learning_rate: float = 0.1,
    momentum: float = 0.47,
) -> Row:
    problem = example(0)
    scale = np.ptp(problem.bounds, axis=1) / 4 if units == "box" else 1.0
    method = sgn.Classic(
        learning_rate=learning_rate,
        momentum=momentum,
        bandwidth=bandwidth if isinstance(bandwidth, str) else bandwidth * scale,
    )
    row, path = run_classic(problem, method, 0)
    tuning = {"learning_rate": learning_rate, "momentum": momentum}
    return row | tuning | {"path": path}


def rival_run(name: str) -> list[Row]:
    return run_rival(example(0), name, RIVAL_CALLS, 0)


def default_run() -> Row:
    return run_smm(example(0), None, 0)[0]


def recovery_run(seed: int, solver: str) -> list[Row]:
    problem = example(seed)
    row, _, fit = run_smm(problem, sgn.Classic() if solver == "Classic" else None, seed)
    return parameter_rows(problem, row, fit)


def classic_jobs() -> list[Job]:
    settings: list[Row] = [{"bandwidth": b, "units": u} for u in ("box", "own") for b in BANDWIDTHS]
    settings += [{"bandwidth": "auto", "units": "own"}]
    settings += [
        {"bandwidth": 0.1, "units": "box", "learning_rate": rate, "momentum": momentum}
        for rate, momentum in TUNINGS
    ]
    return [Job(classic_run, setting) for setting in settings]


def store(run: Runner, name: str, table: pd.DataFrame) -> None:
    table = table.assign(calls_needed=calls_needed(table, LEAST))
    run.store(name, table.drop(columns="records"), 0)


def classic(run: Runner) -> None:
    keys = ["bandwidth", "units", "learning_rate", "momentum"]
    runs, paths = split_paths(run("aiyagari_classic", classic_jobs()), keys)
    store(run, "aiyagari_classic", runs)
    shown = paths.query("bandwidth == 0.1 and units == 'box' and learning_rate == 0.1")
    run.store("aiyagari_path", shown.drop(columns=keys[:3]), 0, digits=4)


def rivals(run: Runner) -> None:
    table = run("aiyagari_rivals", [Job(rival_run, {"name": name}) for name in RIVALS])
    store(run, "aiyagari_rivals", table.drop(columns="name"))


def default(run: Runner) -> None:
    store(run, "aiyagari_default", run("aiyagari_default", [Job(default_run)]))


def recovery(run: Runner) -> None:
    jobs = [
        Job(recovery_run, {"seed": seed, "solver": solver})
        for solver, samples in [("default", DEFAULT_SAMPLES), ("Classic", CLASSIC_SAMPLES)]
        for seed in range(samples)
    ]
    fits = run("aiyagari_recovery", jobs).drop(columns="solver")
    run.store("aiyagari_recovery", fits, "in its column")
