"""Train controllers over seeds and settings, and rank them on the validation scenario."""

import argparse
from collections.abc import Iterator
from pathlib import Path

from prefect import flow
from prefect.artifacts import create_markdown_artifact
from prefect.futures import as_completed

from ddeepc.errors import DeePCError
from ddeepc.study import sweep_table as table
from ddeepc.study.params import Params, load_params
from ddeepc.study.runtime import call, launch, say, submit
from ddeepc.study.sweep import Bench, Candidate, candidates_for, prepare_bench, train_and_score


@flow(flow_run_name="sweep")
def sweep(
    plants: list[str], methods: list[str], seeds: list[int], grid: list[str], out: Path
) -> None:
    params = load_params()
    candidates = candidates_for(params, plants, methods, seeds, grid)
    # Earlier sweeps into this folder stay in its tables, so their plants are needed too.
    needed = {each.plant for each in (*candidates, *map(table.candidate_of, table.kept(out)))}
    benches = {
        plant: call(f"prepare {plant}", prepare_bench, plant, params)
        for plant in params.plants
        if plant in needed
    }
    from ddeepc.study.sweep_runs import record_candidate, record_ranks, sweep_run

    with sweep_run() as parent:
        runs, failures = {}, 0
        for candidate, record in _results(candidates, benches, params, out):
            label, settings = (
                candidate.label,
                benches[candidate.plant].job(candidate, params).settings,
            )
            runs[label] = call(f"record {label}", record_candidate, parent, record, settings)
            failures += bool(record["error"])
            rmse = f"validation RMSE {table.figure(record, 'validation', 'rmse'):.4f}"
            say(f"{label}: {table.outcome(record)}, {record['error'] or rmse}")
        variants = table.rank(_marked(out, benches, params))
        spreads = table.write_tables(out, variants)
        call("record the ranks", record_ranks, parent, runs, variants, out)
        create_markdown_artifact(spreads, key="sweep", description="The sweep's spreads")
        print(f"\n{spreads}\nEvery seed: {out / 'sweep.md'} and {out / 'sweep.json'}")
        if failures == len(candidates):
            raise DeePCError(f"Every candidate failed; {out / 'sweep.md'} says why.")


def _results(
    candidates: list[Candidate], benches: dict[str, Bench], params: Params, out: Path
) -> Iterator[tuple[Candidate, table.Record]]:
    """Yield each candidate's record as soon as it is saved. Failed ones are tried anew."""
    done = {
        table.candidate_of(record).label: record
        for record in _marked(out, benches, params)
        if not (record["stale"] or record["error"])
    }
    running = {}
    for candidate in candidates:
        if candidate.label not in done:
            bench = benches[candidate.plant]
            job = bench.job(candidate, params)
            future = submit(candidate.label, train_and_score, job, bench.cases)
            running[future] = candidate, bench.digest(job)
    say(f"{len(running)} to train, {len(candidates) - len(running)} kept from an earlier sweep")
    yield from ((each, done[each.label]) for each in candidates if each.label in done)
    for future in as_completed(list(running)):
        candidate, digest = running[future]
        try:
            result = future.result()
        except Exception as error:  # whatever stops one candidate is a row of the table
            result = {"error": f"{type(error).__name__}: {error}"}
        result["learned"] = benches[candidate.plant].experiment.learned
        yield candidate, table.keep(out, candidate, digest, result)


def _marked(out: Path, benches: dict[str, Bench], params: Params) -> list[table.Record]:
    """Return the folder's records; those made with other data, settings or code are `stale`."""
    records = table.kept(out)
    for record in records:
        candidate, bench = table.candidate_of(record), benches.get(record["plant"])
        record["stale"] = (
            not bench or bench.digest(bench.job(candidate, params)) != record["digest"]
        )
    return records


def _arguments() -> argparse.Namespace:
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
    return parser.parse_args()


if __name__ == "__main__":
    args = _arguments()
    launch(sweep, args.plants, args.methods, args.seeds, args.set, args.out, fan_out=True)
