"""Tells whether an input file with an unknown path is new, or an old file that was moved.

A job remembers by path each file whose records it has added to its statistics: a *counted* file. If
such a file is renamed, it looks new, and its records would be counted twice.

Equal bytes do not prove a move. If equal files were skipped, one person's extra record could make
two files differ and so bring in all the other records, which is more than the privacy noise hides.
So a file is taken as moved only if the file system shows a rename, or if the user has set
`same_bytes: moved`. Any other resemblance is returned as a `Likeness`, for the caller to judge.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

from fastgame_beam.pipelines.runs.same_file import Seen, look_at, same_bytes
from fastgame_beam.transforms.inputs.formats.listing import InputFile


@dataclass(frozen=True)
class Likeness:
    """A new file whose first `size` bytes may be those of the counted file at `old_path`.

    `relation` and `remedy` are phrases for a message to the operator: how the two files are alike,
    and what to do if they are one file.
    """

    file: InputFile
    old_path: str
    size: int
    relation: str
    remedy: str

    @classmethod
    def of_equal_bytes(cls, file: InputFile, old_path: str) -> "Likeness":
        return cls(file, old_path, file.size, "has the same bytes as", "set `same_bytes: moved`")


@dataclass
class Arrivals:
    """The result of `match_moves`: which of the files with unknown paths are new, and which moved.

    Attributes:
        seen: each file's size, modification time, checksum and inode, by its path.
        moves: maps the old path of each counted file that was moved to its new path.
        fresh: the files that are not known to be moved.
        likenesses: one for each file in `fresh` that resembles a counted file which has gone.
    """

    seen: dict[str, Seen] = field(default_factory=dict)
    moves: dict[str, str] = field(default_factory=dict)
    fresh: list[InputFile] = field(default_factory=list)
    likenesses: list[Likeness] = field(default_factory=list)


def match_moves(
    files: Collection[InputFile], gone: Mapping[str, Seen], promise: str | None
) -> Arrivals:
    """Finds which of `files` are counted files under a new path.

    A first pass follows the renames that the file system shows. A second compares the content of
    the other files with that of the `gone` ones.

    Args:
        files: the input files whose paths are not those of counted files.
        gone: the counted files that are no longer at their paths, as they were, by old path.
        promise: the input's `same_bytes` setting, by which the user says what a file with a gone
            file's bytes is. With "moved" it is that file, and is not read again. With "new" it
            holds new events, so the second pass compares nothing. With None the user has not said,
            so the file is fresh but gets a `Likeness`.
    """
    unclaimed: dict[int, dict[str, Seen]] = {}  # the gone files by size, until one is found again
    for path in sorted(gone):
        unclaimed.setdefault(gone[path].size, {})[path] = gone[path]
    # A new file is also hashed up to each gone file's size, to notice one that was moved and then
    # appended to.
    prefix_sizes = [] if promise == "new" else sorted(unclaimed)
    by_checksum = {gone[path].checksum: path for path in sorted(gone)}
    arrivals = Arrivals()

    def claim(old_path: str, file: InputFile) -> None:
        del unclaimed[file.size][old_path]
        arrivals.moves[old_path] = file.path

    # Renames come first, so that a copy cannot claim the file that was really renamed.
    not_renamed = []
    for file in files:
        seen, prefix_checksums = look_at(file, prefix_sizes)
        arrivals.seen[file.path] = seen
        candidates = unclaimed.get(file.size, {})
        if renamed := next((path for path, old in candidates.items() if seen.is_renamed(old)), ""):
            claim(renamed, file)
        else:
            prefixes = [by_checksum[each] for each in prefix_checksums if each in by_checksum]
            not_renamed.append((file, prefixes))

    for file, prefixes in not_renamed:
        seen = arrivals.seen[file.path]
        candidates = {} if promise == "new" else unclaimed.get(file.size, {})
        # Maps each verdict to a gone file of this size. True means equal bytes, False different
        # ones, and None that the two checksums are of kinds that cannot be compared.
        verdicts = {same_bytes(path, old, file, seen): path for path, old in candidates.items()}
        equal = verdicts.get(True)
        if equal and promise == "moved":
            claim(equal, file)
            continue
        arrivals.fresh.append(file)
        prefixes = [path for path in prefixes if path not in arrivals.moves]
        if equal:
            likeness = Likeness.of_equal_bytes(file, equal)
        elif incomparable := verdicts.get(None):
            remedy = "take it out of the input"
            likeness = Likeness(file, incomparable, file.size, "has the same size as", remedy)
        elif prefixes:
            longest = prefixes[-1]  # they are in order of size
            remedy = "take the counted records out of it"
            likeness = Likeness(file, longest, gone[longest].size, "starts with all of", remedy)
        else:
            continue
        arrivals.likenesses.append(likeness)
    return arrivals
