"""The command line: a check of the installation, and the denoising demo."""

import argparse
import pathlib
from collections.abc import Sequence

from jadmm.cli.denoise import denoise_command
from jadmm.cli.rate import rate_command


def main(arguments: Sequence[str] | None = None) -> None:
    """Run ``python -m jadmm [denoise]``."""
    parser = argparse.ArgumentParser(
        prog="python -m jadmm",
        description="With no command, solve a generated batch of lassos and print the rate.",
    )
    denoise = parser.add_subparsers(dest="command").add_parser(
        "denoise", help="add noise to a photograph and remove it by sparse coding"
    )
    denoise.add_argument(
        "image", nargs="?", type=pathlib.Path, help="read as grey (default: scikit-image's camera)"
    )
    denoise.add_argument(
        "--noise", type=float, default=25, help="its standard deviation, of 255 (default: 25)"
    )
    denoise.add_argument(
        "--output", type=pathlib.Path, default="denoised.png", help="default: denoised.png"
    )
    options = parser.parse_args(arguments)
    if options.command is None:
        rate_command()
    elif not 0 < options.noise <= 255:
        parser.error(f"--noise must be above 0 and at most 255, not {options.noise:g}")
    elif not options.output.parent.is_dir():
        parser.error(f"--output is in a folder that does not exist: {options.output.parent}")
    else:
        denoise_command(options.image, options.noise / 255, options.output)
