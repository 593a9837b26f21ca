"""`fastgame audit`: attacks a job with made-up data, and exits with 1 if it breaks its claim."""

from argparse import ArgumentParser, Namespace


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("job", metavar="JOB.yaml")
    parser.add_argument(
        "--trials", type=int, metavar="N", help="games to play; more give a closer bound"
    )


def main(arguments: Namespace) -> int:
    # Imported here, so that `fastgame --help` does not wait for them.
    from fastgame_beam.core.errors import whole_number
    from fastgame_beam.pipelines.job_file.job import read_job
    from fastgame_beam.pipelines.tools.audit.attack import audit
    from fastgame_beam.pipelines.tools.audit.verdict import describe

    if arguments.trials is not None:
        whole_number("--trials", arguments.trials, 2, 10**8)
    job = read_job(arguments.job)
    result = audit(job, arguments.trials)
    print(describe(job.plan, result))
    return 0 if result.passed else 1
