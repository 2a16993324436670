"""Each method's own settings. Weights apply to scaled values."""

from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field, PositiveFloat, PositiveInt, ValidationError

from ddeepc.errors import DeePCError

# A layer's weights grow as its square, and Adam keeps them four times.
Width = Annotated[int, Field(gt=0, le=4096)]


class Settings(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class DeePCSettings(Settings):
    q: PositiveFloat = 5.0
    """Weight of the outputs' distance from their reference."""
    r: PositiveFloat = 1.0
    """Weight of the inputs' distance from theirs."""


class RegularizedSettings(DeePCSettings):
    g_weight: PositiveFloat = 1e-2
    slack_weight: PositiveFloat = 1e3
    """Weight of the slack on past outputs."""


class GammaSettings(DeePCSettings):
    beta_2: Annotated[float, Field(ge=0)] = 1e-4
    """Weight of the part of g that gives the planned inputs."""
    beta_3: PositiveFloat = 1.0
    """Weight of the part that changes only the planned outputs."""


class ImitationSettings(DeePCSettings):
    """The paper's Deep DeePC-I and -II; II has no use for `r`."""

    penalty: Annotated[float, Field(ge=0)] = 10.0
    """Weight of a planned value's distance beyond its limit."""
    hidden: Annotated[tuple[Width, ...], Field(min_length=1, max_length=7)] = (150, 150)
    epochs: PositiveInt = 1000
    batch_size: PositiveInt = 200
    learning_rate: PositiveFloat = 1e-4
    select: bool = True
    """Choose among starts and checkpoints in closed loop on a predictor learned from the log."""


class IncrementalSettings(DeePCSettings):
    r: PositiveFloat = 0.02
    """Weight of the inputs' moves."""
    noise: Annotated[float, Field(ge=1e-6, le=1)] = 0.001
    """The sensors' scaled error that it learns to expect, beyond any that the log has."""
    hidden: Annotated[tuple[Width, ...], Field(min_length=1, max_length=6)] = (64, 64)
    epochs: PositiveInt = 150
    batch_size: PositiveInt = 200
    learning_rate: PositiveFloat = 3e-3


class RolloutSettings(Settings):
    calm: Annotated[float, Field(ge=0.1, le=100)] = 1.0
    """Higher gives calmer inputs and a lower sensitivity peak, lower a faster response."""
    network: bool = True
    """False gives the linear predictive controller that the network starts from."""
    width: Width = 32
    batches: PositiveInt = 200
    batch_size: Annotated[int, Field(gt=0, le=4096)] = 64
    learning_rate: PositiveFloat = 0.03


SETTINGS: dict[str, type[Settings]] = {
    "deepc": DeePCSettings,
    "deepc_regularized": RegularizedSettings,
    "spc": DeePCSettings,
    "gamma_ddpc": GammaSettings,
    "deep_i": ImitationSettings,
    "deep_ii": ImitationSettings,
    "deep_incremental": IncrementalSettings,
    "deep_rollout": RolloutSettings,
}


def settings_for(method: str, given: dict[str, Any]) -> Settings:
    """Return the method's settings, or name what is wrong with those given."""
    if not isinstance(method, str) or method not in SETTINGS:
        raise DeePCError(f"There is no method {method!r}. Choose one of {', '.join(SETTINGS)}.")
    try:
        return SETTINGS[method](**given)
    except ValidationError as error:
        faults = "; ".join(f"{fault['loc'][0]}: {fault['msg']}" for fault in error.errors())
        known = ", ".join(SETTINGS[method].model_fields)
        raise DeePCError(f"Bad setting for {method} ({faults}). It takes {known}.") from None
