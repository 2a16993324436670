"""Train controllers over seeds and settings, and rank them on the validation scenario."""

import argparse
from collections.abc import Iterator
from pathlib import Path

from ddeepc.errors import DeePCError
from ddeepc.study.runtime.tasks import as_completed, call, publish, submit
from ddeepc.study.runtime.terminal import say
from ddeepc.study.shared.conditions import conditions_digest
from ddeepc.study.shared.files import read_json, write_json
from ddeepc.study.shared.params import Params, load_params
from ddeepc.study.shared.paths import PlantPaths
from ddeepc.study.shared.recording import datasets_of, run_address
from ddeepc.study.sweep import table
from ddeepc.study.sweep.candidates import (
    Candidate,
    PlantSetup,
    candidates_for,
    prepare_plant,
    train_and_score,
)
from ddeepc.study.sweep.runs import end_candidate, record_ranks, start_candidate
from ddeepc.tracking.open_runs import OpenRuns, end_run, failing_on_error
from ddeepc.tracking.runs import Curves
from ddeepc.tracking.workspace import git_state


def run_sweep(
    plants: list[str], methods: list[str], seeds: list[int], grid: list[str], out: Path
) -> None:
    """Train every combination, and rank them on the validation scenario.

    Parameters
    ----------
    plants, methods : list of str
        Empty for all plants, and for the methods that `grid` names or else the networks.
    seeds : list of int
    grid : list of str
        Each entry reads METHOD.SETTING=VALUE,VALUE.
    out : Path
        The folder for the candidates' records and the tables.
    """
    params = load_params()
    candidates = candidates_for(params, plants, methods, seeds, grid)
    # Earlier sweeps into this folder stay in its tables, so their plants are needed too.
    needed = {
        each.plant for each in (*candidates, *map(table.candidate_of, table.load_records(out)))
    }
    setups = {
        plant: call(f"prepare {plant}", prepare_plant, plant, params)
        for plant in params.plants
        if plant in needed
    }
    git = git_state()[0]
    with OpenRuns() as runs, failing_on_error(parent := runs.start("sweep", {}, [], git)):
        run_ids, failures = {}, 0
        for label, run_id, record in _results(candidates, setups, params, out, runs, parent):
            run_ids[label] = run_id
            failures += bool(record["error"])
            rmse = f"validation RMSE {table.figure(record, 'validation', 'rmse'):.4f}"
            say(f"{label}: {table.outcome(record)}, {record['error'] or rmse}")
        variants = table.rank(_marked(out, setups, params))
        spreads = table.write_tables(out, variants)
        for plant, setup in setups.items():
            _leave_spreads(plant, setup, variants, params)
        call("record the ranks", record_ranks, parent, run_ids, variants, out)
        publish(spreads, "sweep", "The sweep's spreads")
        print(f"\n{spreads}\nEvery seed: {out / 'sweep.md'} and {out / 'sweep.json'}")
        if failures == len(candidates):
            raise DeePCError(f"Every candidate failed; {out / 'sweep.md'} says why.")
        end_run(parent)


def _results(
    candidates: list[Candidate],
    setups: dict[str, PlantSetup],
    params: Params,
    out: Path,
    runs: OpenRuns,
    parent: str,
) -> Iterator[tuple[str, str, table.Record]]:
    """Yield each candidate's label, run and record once it is saved. Failed ones are tried anew."""
    done = {
        table.candidate_of(record).label: record
        for record in _marked(out, setups, params)
        if not (record["stale"] or record["error"])
    }
    run_ids, running = {}, {}
    for candidate in candidates:
        plant, label, setup = candidate.plant, candidate.label, setups[candidate.plant]
        job, logs = (
            setup.job(candidate, params),
            (setup.experiment.log, setup.experiment.hankel_log),
        )
        datasets = datasets_of(plant, *logs, params.plant(plant).source)
        run_ids[label] = start_candidate(runs, parent, candidate, job.settings, datasets)
        if label not in done:
            address = run_address(run_ids[label], local=not params.dask_scheduler)
            future = submit(label, train_and_score, job, setup.cases, address)
            running[future] = candidate, setup.digest(job)
    say(f"{len(running)} to train, {len(candidates) - len(running)} kept from an earlier sweep")

    def ended(label: str, record: table.Record, curves: Curves) -> tuple[str, str, table.Record]:
        call(f"record {label}", end_candidate, run_ids[label], record, curves)
        return label, run_ids[label], record

    yield from (ended(label, done[label], {}) for label in run_ids if label in done)
    for future in as_completed(running):
        candidate, digest = running[future]
        try:
            result = future.result()
        except Exception as error:  # whatever stops one candidate is a row of the table
            result = {"error": f"{type(error).__name__}: {error}"}
        result["learned"] = setups[candidate.plant].experiment.learned
        record = table.save_record(out, candidate, digest, result)
        yield ended(candidate.label, record, result.get("curves", {}))


def _leave_spreads(
    plant: str, setup: PlantSetup, variants: list[table.Record], params: Params
) -> None:
    """Leave the seeds' nominal RMSEs where the report finds them, under what they hold for."""
    path = PlantPaths(plant).seeds
    spreads = read_json(path) if path.exists() else {}
    nominal, before = conditions_digest(setup.experiment, setup.cases["nominal"]), dict(spreads)
    for variant in variants:
        seeds = [each for each in variant["seeds"] if each["plant"] == plant and not each["stale"]]
        if len(seeds) > 1:
            recipe = setup.job(table.candidate_of(seeds[0]), params).recipe()
            cases = variant["rmse"].keys() - {"validation"}
            spreads[f"{recipe} {nominal}"] = {
                case: [table.figure(each, case, "rmse") for each in seeds] for case in sorted(cases)
            }
    if spreads != before:
        write_json(path, spreads)


def _marked(out: Path, setups: dict[str, PlantSetup], params: Params) -> list[table.Record]:
    """Return the folder's records; those made with other data, settings or code are `stale`."""
    records = table.load_records(out)
    for record in records:
        candidate, setup = table.candidate_of(record), setups.get(record["plant"])
        try:
            fresh = setup and setup.digest(setup.job(candidate, params)) == record["digest"]
        except DeePCError:  # its variant has left params.yaml
            fresh = False
        record["stale"] = not fresh
    return records


def sweep_arguments() -> tuple[list[str], list[str], list[int], list[str], Path]:
    """Return the arguments of `run_sweep`, read from the command line."""

    def names(text: str) -> list[str]:
        return [name.strip() for name in text.split(",")]

    def integers(text: str) -> list[int]:
        return [int(name) for name in names(text)]

    parser = argparse.ArgumentParser(prog="python -m flows.sweep", description=__doc__)
    add = parser.add_argument
    add("--plants", type=names, default=[], metavar="A,B", help="Sweep only these plants.")
    add(
        "--methods",
        type=names,
        default=[],
        metavar="A,B",
        help="Sweep these methods. The default is those in --set, or else the plant's networks.",
    )
    add(
        "--seeds",
        type=integers,
        default="0,1,2,3,4",
        metavar="0,1",
        help="Train with these seeds (default: %(default)s).",
    )
    add(
        "--set",
        action="append",
        default=[],
        metavar="METHOD.SETTING=A,B",
        help="Try these values of a setting. Repeat the flag to try every combination.",
    )
    add(
        "--out",
        type=Path,
        default="data/sweep",
        metavar="DIR",
        help="Write the results to this folder (default: %(default)s).",
    )
    args = parser.parse_args()
    return args.plants, args.methods, args.seeds, args.set, args.out
