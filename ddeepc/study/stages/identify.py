"""The identify stage: learn the one model of a plant that all later stages use."""

from functools import partial

from ddeepc.diagnosis import diagnose
from ddeepc.errors import DeePCError
from ddeepc.identification.identify import identify
from ddeepc.identification.knowledge import Statements
from ddeepc.identification.model import Model
from ddeepc.signals.log import Log
from ddeepc.study.runtime.tasks import call
from ddeepc.study.runtime.terminal import say
from ddeepc.study.shared.experiment import load_logs, load_recorded
from ddeepc.study.shared.model_files import save_model
from ddeepc.study.shared.params import load_params


def main(plant: str) -> None:
    params = load_params()
    log, hankel_log = load_logs(plant)
    given, findings = params.plant(plant), list[str]()
    known = given.data.known_of(log)
    if hankel_log:
        model = call("identify", identify_simulated, log, hankel_log, params.seed, known)
        findings += (f"doubtful: {words}" for words in model.contradictions)
    else:
        timed = any(getattr(given.data, key, None) is not None for key in ("time", "spacing"))
        arguments = log, load_recorded(plant), given.source, params.seed, timed, known
        model, findings = call("identify and diagnose", identify_logged, *arguments)
    save_model(plant, model, findings)
    kind = "nonlinear" if model.nonlinear else "linear"
    for line in (f"a {kind} model, uncertain by {model.response_error():.1%}", *findings):
        say(line)


def identify_simulated(
    log: Log, hankel_log: Log, seed: int, known: Statements | None = None
) -> Model:
    """Learn the model from both of a simulator's logs."""
    return identify([log, hankel_log], known=known, seed=seed)


def identify_logged(
    log: Log,
    recorded: Log,
    source: str,
    seed: int = 0,
    timed: bool = True,
    known: Statements | None = None,
) -> tuple[Model, list[str]]:
    """Return the log's model and the findings of `ddeepc check`; refuse a hopeless log."""
    diagnosis = diagnose(
        log, recorded=recorded, timed=timed, identifier=partial(identify, known=known, seed=seed)
    )
    findings = [f"{finding.severity}: {finding.message}" for finding in diagnosis.findings]
    if diagnosis.verdict == "hopeless" or not diagnosis.model:
        listed = "".join(f"\n  {finding}" for finding in findings)
        raise DeePCError(
            f"No controller can be learned from {source}:{listed}\n"
            "`ddeepc check` proposes an experiment."
        )
    return diagnosis.model, findings
