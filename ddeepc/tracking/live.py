"""Loss curves that grow in MLflow while a network trains. This runs on the worker."""

from collections.abc import Mapping

from mlflow import MlflowClient
from mlflow.exceptions import MlflowException
from pytorch_lightning.loggers import MLFlowLogger


class CurveLogger(MLFlowLogger):
    """Lightning's MLflow logger, for a run that another process has started and will end."""

    def __init__(self, tracking_uri: str, run_id: str) -> None:
        super().__init__(tracking_uri=tracking_uri, run_id=run_id)
        self._client, self._reachable = MlflowClient(tracking_uri), True

    @property
    def experiment(self) -> MlflowClient:
        # Lightning's own would set MLFLOW_TRACKING_URI for the whole process.
        return self._client

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        """Training goes on if the store fails. Its controller holds the curves too."""
        try:
            if self._reachable:
                super().log_metrics(metrics, step)
        except MlflowException as error:
            self._reachable = False
            print(f"  MLflow gets the curves when training ends, not live: {error}", flush=True)

    def finalize(self, status: str = "success") -> None:
        """Leave the run open: its controller is yet to be registered, or its task retried."""
