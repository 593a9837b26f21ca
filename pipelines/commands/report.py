"""`fastgame report`: writes one self-contained HTML page from a public output folder.

The page lets people see a job's results without any code. It is made only from what the job has
published, so it costs no privacy. A *view* is a YAML file that picks the *figures* to show:
statistics, or their ratios or changes. Smoothing estimates each value with the help of past ones.
"""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.transforms.storage import is_url


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("output", metavar="OUT", help="a job's output folder")
    parser.add_argument("--to", metavar="FILE", help="write here, not to OUT/report.html")
    parser.add_argument("--view", metavar="VIEW.yaml", help="make a page of this view's figures")
    parser.add_argument("--smooth", action="store_true", help="smooth them, unless a view says no")


def main(arguments: Namespace) -> None:
    from fastgame_beam.pipelines.tools.figures.view import read_view
    from fastgame_beam.pipelines.tools.report.page import report_page
    from fastgame_beam.pipelines.tools.report.view_page import view_page

    target = arguments.to or f"{arguments.output}/report.html"
    if is_url(target):
        raise FastGameError("A report is written to the local disk. Name a file with `--to`.")
    if arguments.view or arguments.smooth:
        page = view_page(arguments.output, read_view(arguments.view), smooth=arguments.smooth)
    else:
        page = report_page(arguments.output)
    file = Path(target)
    file.parent.mkdir(parents=True, exist_ok=True)
    file.write_text(page, "utf-8", newline="\n")
    print(file)
