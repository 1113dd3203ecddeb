"""What every log must do."""

import sqlite3
from contextlib import closing

import pytest

from tests.support.kafka import ON_KAFKA
from twinloop_sim import InputError
from twinloop_streams.log.kafka.log import KafkaLog
from twinloop_streams.log.protocol import Topic
from twinloop_streams.log.sqlite import SqliteLog

STREAM, TABLE = Topic("stream", int), Topic("table", int, is_table=True)


@pytest.fixture(params=["sqlite", pytest.param("kafka", marks=ON_KAFKA)])
def open_log(request, tmp_path):
    if request.param == "sqlite":
        return lambda: closing(SqliteLog(tmp_path / "log.sqlite"))
    settings = request.getfixturevalue("kafka").fresh_settings()
    return lambda: closing(KafkaLog(settings))


def read(reader, count):
    values = []
    while len(values) < count and (batch := reader.poll(count - len(values), 20)):
        values += [STREAM.decode(value) for _, value in batch]
    return values


def test_a_keys_records_are_read_in_order(open_log):
    with open_log() as log, closing(log.reader(STREAM, "r")) as reader:
        log.append([STREAM.record("k", number) for number in range(50)])
        assert read(reader, 50) == list(range(50))
        assert reader.lag() == 50
        reader.commit()
        assert (reader.lag(), reader.poll(10)) == (0, [])


def test_a_new_reader_resumes_from_the_last_commit_with_its_outputs(open_log):
    with open_log() as log, closing(log.reader(STREAM, "r")) as reader:
        log.append([STREAM.record("k", number) for number in range(6)])
        reader.commit([TABLE.record("sum", sum(read(reader, 3)))])
        read(reader, 2)
    with open_log() as log, closing(log.reader(STREAM, "r")) as reader:
        assert (TABLE.get(log, "sum"), read(reader, 3)) == (3, [3, 4, 5])


def test_a_table_keeps_the_latest_value_and_pages_by_key(open_log):
    with open_log() as log:
        log.append(
            [TABLE.record(key, 0) for key in ("a/1", "a/%", "a/\u00e9", "a/2", "ab/1", "b/1")]
        )
        log.append([TABLE.record("a/1", 7), TABLE.record("a/2", None)])
        assert [key for key, _ in log.scan(TABLE, "a/")] == ["a/%", "a/1", "a/\u00e9"]
        assert list(TABLE.values(log, "a/", after="a/%", limit=1)) == [7]
        assert (log.count(TABLE, "a/"), TABLE.get(log, "a/2")) == (3, None)
        wanted = ["a/1", "a/2", "a/\u00e9", 'a/"', "c/1"]
        assert TABLE.get_many(log, wanted) == {"a/1": 7, "a/\u00e9": 0}
        assert TABLE.get_many(log, []) == {}


def test_one_process_sees_what_another_wrote_and_a_reader_recovers_it(open_log):
    with open_log() as ours, open_log() as theirs, closing(ours.reader(STREAM, "r")) as reader:
        assert ours.count(TABLE) == 0
        theirs.append([TABLE.record("k", 1), TABLE.record("gone", 2), STREAM.record("k", 3)])
        theirs.append([TABLE.record("gone", None)])
        assert (read(reader, 1), reader.was_reassigned(), reader.was_reassigned()) == (
            [3],
            True,
            False,
        )
        reader.write("k", [TABLE.record("j", 5)])
        ours.refresh()
        assert list(TABLE.values(ours)) == [5, 1]
        assert sorted(map(TABLE.decode, reader.recover(TABLE))) == [1, 5]


def test_a_large_record_and_a_large_batch_arrive_whole(open_log):
    texts = Topic("texts", str, is_table=True)
    with open_log() as log:
        log.append(
            [
                texts.record("big", "x" * 5_000_000),
                *(texts.record(f"{n}", "y" * 999) for n in range(3_000)),
            ]
        )
    with open_log() as log:
        assert (len(texts.get(log, "big")), log.count(texts)) == (5_000_000, 3_001)


def test_sqlite_keeps_only_what_is_unread_or_retained(tmp_path):
    letters = Topic("letters", int, retained=10)
    with closing(SqliteLog(tmp_path / "log.sqlite")) as log:
        reader = log.reader(STREAM, "r")
        for number in range(100):
            log.append([STREAM.record("k", number), letters.record("", number)])
            reader.poll(10)
            reader.commit()
        assert read(log.reader(letters, "r"), 10) == list(range(90, 100))
    with closing(sqlite3.connect(tmp_path / "log.sqlite")) as database:
        assert database.execute("SELECT count(*) FROM streams").fetchone() == (10,)


def test_sqlite_refuses_a_format_from_the_future(tmp_path):
    with closing(sqlite3.connect(tmp_path / "log.sqlite")) as database:
        database.execute("PRAGMA user_version = 99")
    with pytest.raises(InputError, match="format 99, which needs a newer Twinloop"):
        SqliteLog(tmp_path / "log.sqlite")


@pytest.mark.parametrize("failing", ["readers", "tables"])
def test_sqlite_saves_a_position_and_its_outputs_together_or_not_at_all(tmp_path, failing):
    with closing(SqliteLog(tmp_path / "log.sqlite")) as log:
        log.append([STREAM.record("k", 1)])
        reader = log.reader(STREAM, "r")
        read(reader, 1)
        with closing(sqlite3.connect(tmp_path / "log.sqlite")) as other:
            other.execute(
                f"CREATE TRIGGER crash BEFORE INSERT ON {failing} "
                "BEGIN SELECT RAISE(ABORT, 'the disk is full'); END"
            )
        with pytest.raises(Exception, match="the disk is full"):
            reader.commit([TABLE.record("sum", 1)])
        assert (TABLE.get(log, "sum"), reader.lag()) == (None, 1)
