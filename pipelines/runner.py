"""Runs a pipeline with the user's Beam options, on the embedded engine unless they name another."""

import argparse
from collections.abc import Sequence
from typing import Any

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions, StandardOptions
from apache_beam.runners.portability.fn_api_runner import FnApiRunner

from fastgame_beam.core.errors import FastGameError, suggest

_EMBEDDED = ("", "direct", "directrunner", "fnapirunner", "switchingdirectrunner")


def is_embedded(options: PipelineOptions) -> bool:
    return (options.view_as(StandardOptions).runner or "").rpartition(".")[2].lower() in _EMBEDDED


def beam_options(arguments: Sequence[str]) -> PipelineOptions:
    """Refuses what Beam would ignore. A job server has options of its own, so those pass."""
    options = PipelineOptions(list(arguments))
    if arguments and is_embedded(options):
        parser = argparse.ArgumentParser(
            add_help=False, allow_abbrev=False, conflict_handler="resolve"
        )
        for group in PipelineOptions.__subclasses__():
            group._add_argparse_args(parser)
        if unknown := parser.parse_known_args(arguments)[1]:
            flag = unknown[0].partition("=")[0]
            hint = suggest(flag, parser._option_string_actions)
            raise FastGameError(f"`{flag}` is an option of neither fastgame nor Beam. {hint}")
    return options


def new_pipeline(options: PipelineOptions) -> Any:
    """`DirectRunner` would first try to download Prism, so its own engine is named directly."""
    return beam.Pipeline(FnApiRunner() if is_embedded(options) else None, options)
