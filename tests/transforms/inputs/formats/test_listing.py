import gzip
import io

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from apache_beam.io.filesystem import FileMetadata
from apache_beam.io.localfilesystem import LocalFileSystem

from fastgame_beam.transforms.inputs.formats.listing import NoFilesError, list_files
from fastgame_beam.transforms.inputs.values.spec import Input
from tests.transforms.inputs.formats.event_files import read, record, values, write_avro

OBJECTS = {}


class MemoryStore(LocalFileSystem):
    """An object store without folders, which Beam finds by its scheme."""

    @classmethod
    def scheme(cls):
        return "inputstore"

    def has_dirs(self):
        return False

    def exists(self, path):
        return path in OBJECTS

    def metadata(self, path):
        return FileMetadata(path, len(OBJECTS[path]), 1.0)

    def _list(self, prefix):
        return [self.metadata(path) for path in OBJECTS if path.startswith(prefix)]

    def open(self, path, mime_type=None, compression_type=None):
        return io.BufferedReader(io.BytesIO(OBJECTS[path]))


@pytest.mark.parametrize(
    ("pattern", "expected"),
    [("in", "123"), ("in/", "123"), ("in/*.avro", "1"), ("in/b.csv.gz", "2"), ("in/**", "123")],
)
def test_any_beam_file_system_is_listed_and_read(tmp_path, pattern, expected):
    pq.write_table(pa.table({"n": ["3"]}), tmp_path / "c")
    files = {
        "in/a.avro": write_avro(tmp_path / "a", record(n="string"), [{"n": "1"}]).read_bytes(),
        "in/b.csv.gz": gzip.compress(b"n\n2\n"),
        "in/day=1/": b"",
        "in/day=1/c.parquet": (tmp_path / "c").read_bytes(),
        "in/_SUCCESS": b"done",
        "inside.csv": b"n\n4\n",
    }
    OBJECTS.update({f"inputstore://bucket/{name}": data for name, data in files.items()})
    assert values(read(f"inputstore://bucket/{pattern}", ["n"]), "n") == list(expected)


def test_each_file_is_listed_once_and_scratch_files_never(tmp_path):
    root = tmp_path / "data [1]"
    kept = ["_day=2/c.avro", "a.avro", "day=1/b.avro"]
    ignored = ["_SUCCESS", ".a.avro.crc", "d.avro.tmp", "e.avro._COPYING_", "_temporary/0/f.avro"]
    for name in [*kept, *ignored, ".git/g.avro", "beam-temp-1/h.avro", "a.avro~"]:
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text("x")
    (root / "0-latest.avro").symlink_to(root / "a.avro")
    (root / "loop").symlink_to(root)
    (root / "dangling.avro").symlink_to(root / "nowhere")
    for patterns in ([""], ["*"], ["**/*.avro"], ["*.avro", "*/*.avro", "a.avro"]):
        files = list_files(Input(paths=tuple(str(root / pattern) for pattern in patterns)))
        assert [file.path for file in files] == [str(root.resolve() / name) for name in kept]


def test_a_pattern_that_matches_nothing_is_refused_even_beside_others(tmp_path):
    (tmp_path / "a.avro").touch()
    with pytest.raises(NoFilesError, match=r"\*\.csv"):
        list_files(Input(paths=(str(tmp_path), str(tmp_path / "*.csv"))))
