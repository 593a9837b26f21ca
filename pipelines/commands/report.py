"""`fastgame report`: writes one self-contained HTML page from a public output folder."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.transforms.storage import is_url


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("output", metavar="OUT", help="a job's output folder")
    parser.add_argument("--to", metavar="FILE", help="write here, not to OUT/report.html")


def main(arguments: Namespace) -> None:
    from fastgame_beam.pipelines.tools.report.page import report_page

    target = arguments.to or f"{arguments.output}/report.html"
    if is_url(target):
        raise FastGameError("A report is written to the local disk. Name a file with `--to`.")
    page = report_page(arguments.output)
    file = Path(target)
    file.parent.mkdir(parents=True, exist_ok=True)
    file.write_text(page, "utf-8", newline="\n")
    print(file)
