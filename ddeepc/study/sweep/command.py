"""Train controllers over seeds and settings, and rank them on the validation scenario."""

import argparse
from collections.abc import Iterator
from pathlib import Path

from ddeepc.errors import DeePCError
from ddeepc.study.runtime.tasks import as_completed, call, publish, submit
from ddeepc.study.runtime.terminal import say
from ddeepc.study.shared.params import Params, load_params
from ddeepc.study.sweep import table
from ddeepc.study.sweep.candidates import (
    Candidate,
    PlantSetup,
    candidates_for,
    prepare_plant,
    train_and_score,
)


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
    from ddeepc.study.sweep.runs import record_candidate, record_ranks, sweep_run

    with sweep_run() as parent:
        runs, failures = {}, 0
        for candidate, record in _results(candidates, setups, params, out):
            label, settings = (
                candidate.label,
                setups[candidate.plant].job(candidate, params).settings,
            )
            runs[label] = call(f"record {label}", record_candidate, parent, record, settings)
            failures += bool(record["error"])
            rmse = f"validation RMSE {table.figure(record, 'validation', 'rmse'):.4f}"
            say(f"{label}: {table.outcome(record)}, {record['error'] or rmse}")
        variants = table.rank(_marked(out, setups, params))
        spreads = table.write_tables(out, variants)
        call("record the ranks", record_ranks, parent, runs, variants, out)
        publish(spreads, "sweep", "The sweep's spreads")
        print(f"\n{spreads}\nEvery seed: {out / 'sweep.md'} and {out / 'sweep.json'}")
        if failures == len(candidates):
            raise DeePCError(f"Every candidate failed; {out / 'sweep.md'} says why.")


def _results(
    candidates: list[Candidate], setups: dict[str, PlantSetup], params: Params, out: Path
) -> Iterator[tuple[Candidate, table.Record]]:
    """Yield each candidate's record as soon as it is saved. Failed ones are tried anew."""
    done = {
        table.candidate_of(record).label: record
        for record in _marked(out, setups, params)
        if not (record["stale"] or record["error"])
    }
    running = {}
    for candidate in candidates:
        if candidate.label not in done:
            setup = setups[candidate.plant]
            job = setup.job(candidate, params)
            future = submit(candidate.label, train_and_score, job, setup.cases)
            running[future] = candidate, setup.digest(job)
    say(f"{len(running)} to train, {len(candidates) - len(running)} kept from an earlier sweep")
    yield from ((each, done[each.label]) for each in candidates if each.label in done)
    for future in as_completed(list(running)):
        candidate, digest = running[future]
        try:
            result = future.result()
        except Exception as error:  # whatever stops one candidate is a row of the table
            result = {"error": f"{type(error).__name__}: {error}"}
        result["learned"] = setups[candidate.plant].experiment.learned
        yield candidate, table.save_record(out, candidate, digest, result)


def _marked(out: Path, setups: dict[str, PlantSetup], params: Params) -> list[table.Record]:
    """Return the folder's records; those made with other data, settings or code are `stale`."""
    records = table.load_records(out)
    for record in records:
        candidate, setup = table.candidate_of(record), setups.get(record["plant"])
        record["stale"] = (
            not setup or setup.digest(setup.job(candidate, params)) != record["digest"]
        )
    return records


def sweep_arguments() -> tuple[list[str], list[str], list[int], list[str], Path]:
    """Return the arguments of `run_sweep`, read from the command line."""

    def names(text: str) -> list[str]:
        return [name.strip() for name in text.split(",")]

    def integers(text: str) -> list[int]:
        return [int(name) for name in names(text)]

    parser = argparse.ArgumentParser(prog="python -m flows.sweep", description=__doc__)
    add = parser.add_argument
    add("--plants", type=names, default=[], metavar="A,B", help="default: all")
    add(
        "--methods",
        type=names,
        default=[],
        metavar="A,B",
        help="default: those in --set, or networks",
    )
    add("--seeds", type=integers, default="0,1,2,3,4", metavar="0,1", help="default: %(default)s")
    add("--set", action="append", default=[], metavar="METHOD.SETTING=A,B", help="values to try")
    add("--out", type=Path, default="data/sweep", metavar="DIR", help="default: %(default)s")
    args = parser.parse_args()
    return args.plants, args.methods, args.seeds, args.set, args.out
