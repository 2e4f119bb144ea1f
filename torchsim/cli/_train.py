"""`torchsim train`."""

import argparse
import logging
from pathlib import Path


def _devices(text: str) -> int | str:
    return int(text) if text.isdigit() else text


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--config", required=True, type=Path, metavar="FILE", help="a TOML recipe")
    parser.add_argument(
        "--out", type=Path, metavar="DIR", help="the run's folder (default: runs/<recipe's name>)"
    )
    lightning = parser.add_argument_group("passed to Lightning")
    lightning.add_argument("--accelerator")
    lightning.add_argument("--devices", type=_devices)
    lightning.add_argument("--strategy")


def run(arguments: argparse.Namespace) -> int:
    from lightning.pytorch.utilities import rank_zero_only

    from torchsim._train import train
    from torchsim.training._folder import BEST

    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    out = arguments.out or Path("runs") / arguments.config.stem
    given = {name: getattr(arguments, name) for name in ("accelerator", "devices", "strategy")}
    model = train(arguments.config, out, **{k: v for k, v in given.items() if v is not None})
    validation = model.metadata["validation"]
    line = f"Saved {out / BEST}"
    if "sum_rate" in validation:  # pilots have other figures, which the closing table shows
        line = (
            f"{out / BEST}: mean sum rate {validation['sum_rate']:.2f} bit/s/Hz "
            f"on {validation['drops']} validation drops"
        )
    rank_zero_only(print)(line)
    return 0
