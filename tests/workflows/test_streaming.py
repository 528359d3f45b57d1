"""A fleet that is read batch by batch gives the table of one that is read whole."""

import io
import sys

import polars as pl
import pyarrow as pa
import pytest
from polars.testing import assert_frame_equal

import jaxrul
from jaxrul.edges.cli import main
from jaxrul.edges.files import delimited
from jaxrul.workflows.data import large
from jaxrul.workflows.scoring import partitions
from jaxrul.workflows.tables import batches, frames
from tests.fleets import simulated

MODEL = jaxrul.Wiener(1.0, 0.4, 0.04, 0.3, direction="up")
ROWS = (
    simulated(0, units=90)
    .to_frame()
    .with_columns(value=pl.when(pl.int_range(pl.len()) % 97 > 0).then("value"))
)
SHUFFLED = ROWS.sample(fraction=1.0, shuffle=True, seed=0)


@pytest.fixture
def predict(tmp_path, monkeypatch, capsys):
    """Runs the command with tiny batches. It fails if the fleet is read whole, unless that is allowed."""
    monkeypatch.chdir(tmp_path)
    jaxrul.save(MODEL, "model.json")
    monkeypatch.setattr(batches, "ROWS", 300)
    monkeypatch.setattr(batches, "MEMORY_BYTES", 2000)
    monkeypatch.setattr(delimited, "BLOCK_CHARACTERS", 9000)
    monkeypatch.setattr(frames, "BLOCK_ROWS", 130)

    def command(*arguments, code=0, whole=False, model=("--model", "model.json")):
        with monkeypatch.context() as patch:
            patch.setattr(
                sys, "argv", ["jaxrul", "predict", "--threshold", "30", *model, *map(str, arguments)]
            )
            if not whole:
                patch.setattr(
                    large.LargeFleet, "whole", lambda self: pytest.fail("The fleet was read whole.")
                )
            with pytest.raises(SystemExit) as ended:
                main()
        out, err = capsys.readouterr()
        assert ended.value.code == code, err
        return out, err

    return command


def expected(*paths, **options):
    return jaxrul.predict(MODEL, jaxrul.read_fleet(list(paths), **options), 30.0)


def in_files(parts, tmp_path, suffix="parquet"):
    (tmp_path / "data").mkdir()
    for index, part in enumerate(parts):
        getattr(part, f"write_{suffix}")(tmp_path / "data" / f"part{index:02}.{suffix}")


LAYOUTS = {
    "sorted": [ROWS],
    "descending labels": [ROWS.sort("unit", descending=True, maintain_order=True)],
    "units across files": list(ROWS.iter_slices(170)),
    "log": [ROWS.sort("time").with_columns(unit=pl.format("pump {}", "unit"))],
    "files by date": [ROWS.filter(pl.col("time") < 7), ROWS.filter(pl.col("time") >= 7)],
    "one late row": [pl.concat([ROWS.slice(0, 700), ROWS.slice(701), ROWS.slice(700, 1)])],
    "shuffled": list(SHUFFLED.iter_slices(500)),
}


@pytest.mark.parametrize("suffix", ["parquet", "csv"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_any_order_of_rows_gives_the_table_of_the_whole(predict, tmp_path, layout, suffix):
    in_files(LAYOUTS[layout], tmp_path, suffix)
    _, notes = predict("data", "--out", "lives.parquet")
    assert_frame_equal(pl.read_parquet("lives.parquet"), expected("data"), rel_tol=1e-9)
    assert (
        notes.count("Skipped") == 1
        and f"Skipped {ROWS['value'].null_count()} readings with no value" in notes
    )


def test_each_file_may_be_a_unit(predict, tmp_path):
    in_files(ROWS.partition_by("unit", include_key=False), tmp_path)
    predict("data", "--out", "lives.parquet")
    assert_frame_equal(pl.read_parquet("lives.parquet"), expected("data"), rel_tol=1e-9)


def test_every_output_is_whole(predict):
    pl.concat([ROWS.with_columns(what=pl.lit(name)) for name in ("heat", "wear")]).write_parquet(
        "data.parquet"
    )
    flags, table = ("data.parquet", "--where", "what=wear"), expected("data.parquet", where={"what": "wear"})
    for name in ("lives.csv", "lives.json"):
        predict(*flags, "--out", name)
    for found in (
        pl.read_csv("lives.csv"),
        pl.read_json("lives.json"),
        pl.read_csv(io.StringIO(predict(*flags)[0])),
    ):
        assert_frame_equal(found.select("unit", "rul_q50"), table.select("unit", "rul_q50"))


@pytest.mark.parametrize("rows", [ROWS, SHUFFLED], ids=["sorted", "shuffled"])
def test_a_bad_row_in_the_last_batch_leaves_no_output(predict, tmp_path, rows):
    rows.write_csv("data.csv")
    with open("data.csv", "a") as file:
        file.write("89,99,1..5\n89,100,2\n")
    (tmp_path / "lives.csv").write_text("yesterday")
    out, err = predict("data.csv", code=2)
    assert not out and f"data.csv, row {len(rows) + 2}, column 'value'" in err
    predict("data.csv", "--out", "lives.csv", code=2)
    assert (tmp_path / "lives.csv").read_text() == "yesterday"
    assert {path.name for path in tmp_path.iterdir()} == {"data.csv", "lives.csv", "model.json"}


def test_no_batch_decides_for_itself(predict):
    # Alone, the later units' times would be taken for seconds since 1970.
    ROWS.with_columns(pl.col("time") + 1.6e9 * (pl.col("unit") > 20)).write_parquet("data.parquet")
    predict("data.parquet", "--out", "lives.parquet")
    assert_frame_equal(pl.read_parquet("lives.parquet"), expected("data.parquet"), rel_tol=1e-9)


def test_the_sample_that_is_fitted_does_not_depend_on_the_order_of_rows(predict, monkeypatch):
    monkeypatch.setattr(large, "SAMPLE_UNITS", 30)
    tables = []
    for rows in (ROWS, SHUFFLED):
        rows.write_parquet("data.parquet")
        out, notes = predict("data.parquet", model=("--kind", "linear"))
        assert "fitted to 30 units" in notes
        tables.append(pl.read_csv(io.StringIO(out)))
    assert_frame_equal(*tables)
    assert tables[0].height == 90


def test_python_streams_a_lazy_frame_or_arrow_batches(monkeypatch):
    monkeypatch.setattr(batches, "ROWS", 300)
    whole, arrow = jaxrul.predict_table(ROWS, MODEL, 30.0), ROWS.to_arrow()
    reader = pa.RecordBatchReader.from_batches(arrow.schema, arrow.to_batches(111))
    for source, grouped in ((ROWS.lazy(), True), (reader, True), (SHUFFLED.lazy(), False)):
        parts = list(jaxrul.predict_batches(source, MODEL, 30.0, grouped=grouped))
        assert len(parts) > 2
        assert_frame_equal(pl.concat(parts).sort("unit"), whole, rel_tol=1e-9)
    for rows in (SHUFFLED, LAYOUTS["one late row"][0]):
        with pytest.raises(jaxrul.InputError, match="grouped=False"):
            list(jaxrul.predict_batches(rows.lazy(), MODEL, 30.0))
    with pytest.raises(jaxrul.InputError, match="no column 'wear'"):
        list(jaxrul.predict_batches(ROWS.lazy(), MODEL, 30.0, columns={"value": "wear"}))


def test_python_streams_pandas_chunks_and_any_arrow_stream(monkeypatch):
    class Capsule:
        def __arrow_c_stream__(self, requested_schema=None):
            return ROWS.to_arrow().__arrow_c_stream__()

    monkeypatch.setattr(partitions, "SAMPLE_ROWS", 100)
    remark = pl.when(pl.int_range(pl.len()) == 900).then(pl.lit("ok"))
    sparse = ROWS.with_columns(comment=remark).to_pandas().astype({"comment": "string"})
    whole = jaxrul.predict_table(ROWS, MODEL, 30.0)
    for source in (Capsule(), (sparse[start : start + 250] for start in range(0, len(sparse), 250))):
        assert_frame_equal(pl.concat(jaxrul.predict_batches(source, MODEL, 30.0)), whole, rel_tol=1e-9)


def test_python_warns_of_what_the_reader_is_wary_of():
    rows = ROWS.filter(pl.col("unit") < 2).with_columns(
        unit=pl.when(pl.col("unit") == 0).then(pl.lit("a")).otherwise(pl.lit("A"))
    )
    with pytest.warns(UserWarning, match="differ only in how they are typed"):
        jaxrul.predict_table(rows, MODEL, 30.0)
    with pytest.warns(UserWarning, match="differ only in how they are typed"):
        list(jaxrul.predict_batches([rows], MODEL, 30.0))


def test_no_batch_decides_the_direction(predict):
    # The model has no way of its own, and the last units alone would be taken to fall.
    model = jaxrul.Wiener(0.0, 0.4, 0.04, 0.3)
    jaxrul.save(model, "model.json")
    ROWS.with_columns(pl.when(pl.col("unit") < 65).then("value").otherwise(-pl.col("value"))).write_csv(
        "a.csv"
    )
    predict("a.csv", "--out", "lives.parquet")
    whole = jaxrul.predict(model, jaxrul.read_fleet("a.csv"), 30.0, direction="up")
    assert_frame_equal(pl.read_parquet("lives.parquet"), whole, rel_tol=1e-9)
