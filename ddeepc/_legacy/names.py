"""Old modules and names, and where each is now. tests/study/test_legacy.py tries them all."""


def _at(home: str, names: str) -> dict[str, str]:
    """Return "home:name" for each of `names`. One that is now spelt otherwise reads old=new."""
    pairs = (word.partition("=") for word in names.split())
    return {old: f"{home}:{new or old}" for old, _, new in pairs}


def _study(home: str, names: str) -> dict[str, str]:
    return _at(f"ddeepc.study.{home}", names)


def _adapted(names: str) -> dict[str, str]:
    return _at("ddeepc._legacy.adapters", names)


# An old module, and the modules that now hold all its contents under the same names.
MOVED: dict[str, tuple[str, ...]] = {
    "ddeepc.signals.diagnosis": ("ddeepc.diagnosis",),
    "ddeepc.deploy": (),
    "ddeepc.deploy.c_export": ("ddeepc.export.c",),
    "ddeepc.deploy.onnx_export": ("ddeepc.export.onnx",),
}

# What each module of ddeepc.study defined in layout 1.
_STUDY = {
    "changes": _study("serve.updates", "Files new_params new_logs tentatively=transaction"),
    "environment": _study(
        "runtime.environment", "prepare spare_imports_the_collector=relax_garbage_collection"
    ),
    "evaluate_files": _study("stages.evaluate", "Figures save_evaluation"),
    "experiment": _study("shared.experiment", "Experiment=ExperimentData excite as_scale")
    | _study("shared.experiment", "save_experiment load_experiment")
    | _study("stages.generate", "simulate_logs")
    | _adapted("read_logs learn_plant"),
    "horizons": _study("stages.hankel", "build_hankel"),
    "layout": _study("shared.paths", "REPORT Layout=PlantPaths")
    | _study("shared.files", "atomic_folder require read_json read_arrays")
    | _study("shared.files", "write_bytes write_json write_arrays write_csv"),
    "library": _study("shared.files", "code_digest") | _study("workspace.hashes", "pin_library"),
    "params": _study("shared.params", "Rows=Matrix Grid Hold Scored PlantParams")
    | _study("shared.description", "Row=Vector Columns PerColumn Range")
    | _study("shared.description", "Simulated Logged Horizons Control")
    | _study("shared.params", "Tuning Validation Evaluation Timing Params load_params")
    | _adapted("per_column"),
    "recording": _study("shared.recording", "record_training") | _adapted("record_results"),
    "results": _study("stages.report", "load_results result_table print_summary"),
    # After params, whose `Row` no other module imported.
    "rows": _study("shared.controllers", "Row=Strategy controller_rows=trained_strategies"),
    "runtime": _study("runtime.tasks", "T submit call")
    | _study("runtime.launching", "launch")
    | _study("runtime.terminal", "say"),
    "scoring": _study("stages.evaluate", "Case cases_for steady_inputs nominal_arrays")
    | _adapted("evaluate"),
    "server": _study("runtime.server", "shared_server"),
    "services": _study("serve.services", "Services require_free")
    | _study("runtime.loopback", "HOST fetch"),
    "simulators": _study("shared.simulators", "build_simulator code_hash")
    | _study("shared.files", "files_in"),
    "stages": _study("serve.reproduction", "LOGGER stages_for reproduce")
    | _study("serve.processes", "kill_all family=process_tree"),
    "sweep": _study("sweep.candidates", "NETWORKS Bench=PlantSetup train_and_score")
    | _study("sweep.candidates", "prepare_bench=prepare_plant")
    | _adapted("Candidate candidates_for"),
    "sweep_runs": _study("sweep.runs", "record_ranks") | _adapted("sweep_run record_candidate"),
    "sweep_table": _study("sweep.table", "Record keep=save_record kept=load_records")
    | _study("sweep.table", "outcome figure rank write_tables")
    | _adapted("candidate_of"),
    "template": _study("workspace.template", "ARCHIVE template_files pack_template"),
    "timing": _adapted("recording_of time_row time_hankel_size"),
    "train_files": _study("fits.kept", "Checkpoints save_training"),
    "training": _study("fits.jobs", "Job Trained jobs_for train")
    | _study("shared.controllers", "UNTUNED validate thaw=deserialize"),
    "validation": _study("shared.scenarios", "y_scale input_range steady_states")
    | _study("shared.scenarios", "scenario_of validation_scenario"),
    "workers": _study("runtime.workers", "T Workers"),
}

# An old module, and the present "module:name" of each of its names.
RENAMED: dict[str, dict[str, str]] = {
    **{f"ddeepc.study.{module}": names for module, names in _STUDY.items()},
}

_PACKAGES = """cloudpickle ddeepc gc hashlib inspect io itertools json logging math multiprocessing
    os pkgutil psutil re shutil signal socket subprocess sys tempfile threading time urllib"""
_OTHERS = {
    "collections": "defaultdict",
    "collections.abc": "Callable Iterable Iterator Mapping",
    "concurrent.futures": "BrokenExecutor ProcessPoolExecutor",
    "contextlib": "contextmanager suppress",
    "dataclasses": "asdict dataclass field fields replace",
    "ddeepc._legacy.adapters": "estimate_dynamics",
    "ddeepc.control.controller": "Controller",
    "ddeepc.errors": "DeePCError missing_extra",
    "ddeepc.evaluation.closed_loop": "Feedback NOMINAL OpenLoop Policy Run run",
    "ddeepc.evaluation.metrics": "score",
    "ddeepc.evaluation.reports.study_facts": "PlantResults baseline_wins figure_text",
    "ddeepc.evaluation.reports.paper": "PAPER",
    "ddeepc.evaluation.scenario": "Conditions Scenario settle",
    "ddeepc.evaluation.timing": "Recording median_call record replay summarize time_cvxpy",
    "ddeepc.evaluation.tuning": "tune",
    "ddeepc.files": "atomic_write",
    "ddeepc._legacy.predictor": "Predictor",
    "ddeepc.plants": "Plant simulate",
    "ddeepc.progress": "OnProgress Progress",
    "ddeepc.signals.excitation": "random_steps",
    "ddeepc.signals.hankel": "excitation_rank hankel require_excitation",
    "ddeepc.signals.log": "Array Log fingerprint",
    "ddeepc.signals.scaling": "Scale scale_of",
    "ddeepc.tracking.registry": "ALIAS find_model promote",
    "ddeepc.tracking.runs": "log_figures register",
    "ddeepc.tracking.store": "experiment_id open_store",
    "ddeepc.tracking.workspace": "find_workspace",
    "ddeepc.training.settings": "Settings settings_for",
    "functools": "partial update_wrapper",
    "importlib.util": "find_spec",
    "mlflow.entities": "Param",
    "pathlib": "Path",
    "prefect": "Flow Task",
    "prefect.cache_policies": "NO_CACHE",
    "prefect.client.orchestration": "get_client",
    "prefect.futures": "PrefectFuture",
    "prefect.settings": "PREFECT_API_URL",
    "prefect.task_runners": "ThreadPoolTaskRunner",
    "pydantic": "Discriminator Field NonNegativeFloat NonNegativeInt PositiveFloat PositiveInt "
    "Tag ValidationError model_validator",
    "rich.console": "Console",
    "rich.table": "Table",
    "ruamel.yaml": "YAML YAMLError",
    "statistics": "fmean median",
    "typing": "Annotated Any Self TypeVar",
    "zipfile": "ZIP_DEFLATED ZipFile ZipInfo",
}
# A flow may have taken a name from a module that only imported it. Each answers for all of these.
IMPORTED_BY_STUDY: dict[str, str] = {
    **{old: new for names in _STUDY.values() for old, new in names.items()},
    **{old: new for home, names in _OTHERS.items() for old, new in _at(home, names).items()},
    **{package: package for package in _PACKAGES.split()},
    "box": "rich.box",
    "context": "prefect.context",
    "np": "numpy",
    "scoring": "ddeepc.study.scoring",
    "training": "ddeepc.study.training",
}
