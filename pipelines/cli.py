"""The entry point of the `fastgame` command, which publishes differentially private statistics.

It parses the command line, runs a subcommand, and turns an error into a message and an exit code.
Each subcommand is a module of `commands/` with `configure(parser)` and `main(arguments)`. Only the
chosen one is imported, since Beam and numba would make `--help` slow.
"""

import argparse
import atexit
import difflib
import gc
import importlib
import logging
import os
import sys
import traceback
from collections.abc import Sequence
from typing import NoReturn

from fastgame_beam.pipelines.commands.outcome import Failure, classify, print_json
from fastgame_beam.pipelines.console import set_up_console

COMMANDS = {
    "init": "Write a job file to fill in, from a data file's schema.",
    "check": "Show how a job's input will be read. Spends no budget.",
    "plan": "Explain a job's guarantee and expected error. Reads no data.",
    "run": "Release every step that is due.",
    "status": "Show where a job stands, and what became of its records. Do not publish it.",
    "withdraw": "Mark a published step as wrong, by a public note.",
    "query": "Ask a release's snapshots anything, at no cost in privacy.",
    "export": "Write finished figures to a file or a database, for a dashboard.",
    "report": "Write one HTML page from a public output folder.",
    "evaluate": "Compare private with exact answers, on public or test data only.",
    "audit": "Attack a job's own sketches and noise, on made-up data.",
    "schema": "Print the JSON Schema of a job file, for editors.",
}
_PRINT_JSON = ("run", "status")  # under `--json` these print an object even if they fail


class _Version(argparse.Action):
    """Prints the version. Unlike argparse's own action, it looks that up only when asked."""

    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> None:
        from importlib.metadata import version  # importing `core` would load numba

        print(parser.prog, version("fastgame-beam"))
        parser.exit()


class _JsonParser(argparse.ArgumentParser):
    """Also reports a wrong command line as JSON."""

    def error(self, message: str) -> NoReturn:
        print_json({}, Failure("usage", message))
        super().error(message)


def _parse(arguments: Sequence[str]) -> argparse.Namespace:
    """Parses the command line. Options that `run` does not know are Beam's, and go in `beam`."""
    prints_json = "--json" in arguments and arguments[0] in _PRINT_JSON
    parser = (_JsonParser if prints_json else argparse.ArgumentParser)(
        prog="fastgame", description="Publish private running statistics about a stream of events."
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    own_flags: list[str] = []
    for name, summary in COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        if name in arguments[:1]:
            module = importlib.import_module(f"fastgame_beam.pipelines.commands.{name}")
            module.configure(command)
            command.add_argument("--verbose", action="store_true", help="show logs and tracebacks")
            command.set_defaults(main=module.main)
            own_flags = [flag for flag in command._option_string_actions if len(flag) > 2]
    parsed, unknown = parser.parse_known_args(arguments)
    for flag in (argument.partition("=")[0] for argument in unknown):
        if parsed.command != "run":
            parser.error(f"unknown argument {flag}. See `fastgame {parsed.command} --help`.")
        # A mistyped `--until` must never pass as a runner's option, and release too much.
        if near := difflib.get_close_matches(flag, own_flags, n=1, cutoff=0.8):
            parser.error(f"unknown option {flag}. Did you mean {near[0]}?")
    parsed.beam = unknown
    return parsed


def main(arguments: Sequence[str] | None = None) -> int:
    """Runs a subcommand, and returns its exit code. A refusal is one line, with no traceback."""
    # Garbage collection while Beam and numba load, and again at the exit, takes a fifth of a short
    # run. So collect rarely, and skip it at the exit.
    gc.set_threshold(100_000, 50)
    atexit.register(gc.freeze)
    parsed = _parse(sys.argv[1:] if arguments is None else arguments)
    set_up_console(verbose=parsed.verbose)
    try:
        return int(parsed.main(parsed) or 0)
    except BrokenPipeError:
        # The reader, such as `head`, has gone. This keeps Python's last flush from failing again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (Exception, KeyboardInterrupt) as error:
        failure = classify(error)
        if failure.kind == "interrupted":
            print(f"\n{failure.message}", file=sys.stderr)
        elif parsed.verbose or failure.kind == "internal":
            traceback.print_exc()
        else:
            logging.getLogger("fastgame_beam").error("%s", failure.message)
        return failure.exit_code


if __name__ == "__main__":
    sys.exit(main())
