"""The commands. Their modules import torch late, so that help and a typo need not wait for it."""

from subunits.cli.check_gpu import check_gpu_main
from subunits.cli.compare import compare_main
from subunits.cli.inspect import inspect_main
from subunits.cli.predict import predict_main
from subunits.cli.train import main

__all__ = ["check_gpu_main", "compare_main", "inspect_main", "main", "predict_main"]
