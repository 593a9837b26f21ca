"""`fastgame export`: copies a job's published results to a file or a database, for a dashboard.

A job writes separate files for each time step, and a dashboard needs one table. This adds the rows
that the table lacks. It reads only the public output, so it costs no privacy. A *view* is a YAML
file that lists the *figures* to export: published statistics, or their ratios or changes.
"""

from argparse import ArgumentParser, Namespace

from fastgame_beam.core.prose import counted
from fastgame_beam.pipelines.tools.reader.published import Published


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("output", metavar="OUT", help="a job's output folder")
    parser.add_argument(
        "--to",
        required=True,
        metavar="TARGET",
        help="a .parquet, .csv, .duckdb or .sqlite file, or a postgresql:// address",
    )
    parser.add_argument("--view", metavar="VIEW.yaml", help="the figures; by default, each release")
    parser.add_argument(
        "--smooth", action="store_true", help="estimate each value with the help of earlier steps"
    )
    parser.add_argument(
        "--table", metavar="NAME", help="the table in a database; `figures` by default"
    )
    parser.add_argument(
        "--replace", action="store_true", help="replace all rows, as after a change to the view"
    )


def main(arguments: Namespace) -> None:
    count = Published(arguments.output).export(
        arguments.to,
        view=arguments.view,
        smooth=arguments.smooth,
        table=arguments.table,
        replace=arguments.replace,
    )
    print(f"Wrote {counted(count, 'row')}." if count else "There are no new rows.")
