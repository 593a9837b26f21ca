"""`fastgame audit`: tests by experiment that a job is as private as it claims.

A bug that adds too little noise would not show in the output. So the audit makes up two streams
that differ by one person, and tries to tell them apart from their noisy totals. Each try is a
*game*. The command exits with 1 if the attack does better than the job's guarantee allows.
"""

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
