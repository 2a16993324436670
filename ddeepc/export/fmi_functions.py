"""The functions that an FMU must have beside those that do its work, by version of FMI."""

from collections.abc import Iterator

SERVED = {
    2: [("Real", "double", "r"), ("Boolean", "int", "b"), ("Integer", "int", "i")],
    3: [("Float64", "double", "r"), ("Boolean", "bool", "b"), ("Int32", "int32_t", "i")],
}
"""The types of our variables: the standard's word, C's type, and a letter."""

# Parameters after the instance. "at" stands for a list of value references and its length.
_BOTH = {"ExitInitializationMode Terminate": ""}
_SUCCEED = {
    2: _BOTH | {"EnterInitializationMode": "", "SetDebugLogging": "int, size_t, texts"},
    3: _BOTH | {"SetDebugLogging": "bool, size_t, texts"},
}
_EMPTY = {  # these succeed for no variables, which some tools ask for
    2: {"GetString": "at, const char **", "SetString": "at, texts"},
    3: {
        f"{verb}{word}": f"at, {const}{kind} *, size_t"
        for word, kind in [("Float32", "float")]
        + [(f"{u.upper()}Int{n}", f"{u}int{n}_t") for u in ("", "u") for n in (8, 16, 32, 64)]
        for verb, const in (("Get", ""), ("Set", "const "))
        if word != "Int32"
    }
    | {"GetString": "at, const char **, size_t", "SetString": "at, texts, size_t"},
}
_LACKING = {
    2: {
        "CancelStep": "",
        "GetFMUstate FreeFMUstate": "void **",
        "SetFMUstate": "void *",
        "SerializedFMUstateSize": "void *, size_t *",
        "SerializeFMUstate": "void *, char *, size_t",
        "DeSerializeFMUstate": "const char *, size_t, void **",
        "GetDirectionalDerivative": "at, at, const double *, double *",
        "SetRealInputDerivatives": "at, const int *, const double *",
        "GetRealOutputDerivatives": "at, const int *, double *",
        "GetStatus": "fmi2StatusKind, fmi2Status *",
        "GetRealStatus": "fmi2StatusKind, double *",
        "GetIntegerStatus GetBooleanStatus": "fmi2StatusKind, int *",
        "GetStringStatus": "fmi2StatusKind, const char **",
    },
    3: {
        "EnterEventMode EnterConfigurationMode ExitConfigurationMode": "",
        "EvaluateDiscreteStates EnterContinuousTimeMode EnterStepMode": "",
        "GetBinary": "at, size_t *, const uint8_t **, size_t",
        "SetBinary": "at, const size_t *, const uint8_t *const *, size_t",
        "GetClock": "at, bool *",
        "SetClock": "at, const bool *",
        "GetNumberOfVariableDependencies": "uint32_t, size_t *",
        "GetVariableDependencies": (
            "uint32_t, size_t *, uint32_t *, size_t *, fmi3DependencyKind *, size_t"
        ),
        "GetFMUState FreeFMUState": "void **",
        "SetFMUState": "void *",
        "SerializedFMUStateSize": "void *, size_t *",
        "SerializeFMUState": "void *, uint8_t *, size_t",
        "DeserializeFMUState": "const uint8_t *, size_t, void **",
        "GetDirectionalDerivative GetAdjointDerivative": (
            "at, at, const double *, size_t, double *, size_t"
        ),
        "GetIntervalDecimal": "at, double *, fmi3IntervalQualifier *",
        "GetIntervalFraction": "at, uint64_t *, uint64_t *, fmi3IntervalQualifier *",
        "GetShiftDecimal": "at, double *",
        "GetShiftFraction": "at, uint64_t *, uint64_t *",
        "SetIntervalDecimal SetShiftDecimal": "at, const double *",
        "SetIntervalFraction SetShiftFraction": "at, const uint64_t *, const uint64_t *",
        "UpdateDiscreteStates": "bool *, bool *, bool *, bool *, bool *, double *",
        "CompletedIntegratorStep": "bool, bool *, bool *",
        "SetTime": "double",
        "SetContinuousStates": "const double *, size_t",
        "GetContinuousStateDerivatives GetEventIndicators": "double *, size_t",
        "GetContinuousStates GetNominalsOfContinuousStates": "double *, size_t",
        "GetNumberOfEventIndicators GetNumberOfContinuousStates": "size_t *",
        "GetOutputDerivatives": "at, const int32_t *, double *, size_t",
        "ActivateModelPartition": "uint32_t, double",
    },
}


def others(version: int) -> Iterator[tuple[str, list[str], str]]:
    """Yield each one's name, its parameters' types, and the C expression that it returns."""
    ok, lacking = f"fmi{version}OK", 'refuse(c, "This FMU does not have that.")'
    short = {
        "at": [f"const fmi{version}ValueReference *", "size_t"],
        "texts": ["const char *const *"],
    }
    for table, answer in (_SUCCEED, ok), (_EMPTY, f"p2 ? {lacking} : {ok}"), (_LACKING, lacking):
        for names, parameters in table[version].items():
            kinds = [x for kind in parameters.split(", ") if kind for x in short.get(kind, [kind])]
            yield from ((name, kinds, answer) for name in names.split())
