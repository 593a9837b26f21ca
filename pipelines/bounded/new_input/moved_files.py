"""Sorts files under new names into new files and counted ones that were moved, for `files.py`.

A rename that the file system shows is followed, and so is a move that the input's `same_bytes`
vouches for. Any other likeness to a counted file is only a `Likeness`, for the caller to judge.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

from fastgame_beam.pipelines.runs.same_file import Seen, look_at, same_bytes
from fastgame_beam.transforms.inputs.formats.listing import InputFile


@dataclass(frozen=True)
class Likeness:
    """A new file whose first `size` bytes may be those of the counted file at `old_path`.

    `relation` says how the two are alike, and `remedy` what to do if they are one file.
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
    """Files under new names, sorted into moved ones and others.

    Attributes:
        seen: each file as it is now, by its path.
        moves: the new path of each counted file that was moved, by its old one.
        fresh: the files that are not known to be moved.
        likenesses: of those fresh files that may have been moved all the same.
    """

    seen: dict[str, Seen] = field(default_factory=dict)
    moves: dict[str, str] = field(default_factory=dict)
    fresh: list[InputFile] = field(default_factory=list)
    likenesses: list[Likeness] = field(default_factory=list)


def match_moves(
    files: Collection[InputFile], gone: Mapping[str, Seen], promise: str | None
) -> Arrivals:
    """Matches `files` with the counted files that are `gone`. `promise` is `same_bytes`."""
    unclaimed: dict[int, dict[str, Seen]] = {}  # the gone files by size, until one is found again
    for path in sorted(gone):
        unclaimed.setdefault(gone[path].size, {})[path] = gone[path]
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
            longest = prefixes[-1]
            remedy = "take the counted records out of it"
            likeness = Likeness(file, longest, gone[longest].size, "starts with all of", remedy)
        else:
            continue
        arrivals.likenesses.append(likeness)
    return arrivals
