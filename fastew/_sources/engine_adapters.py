"""The few things that Narwhals does not do alike for every engine."""

from collections.abc import Sequence
from typing import Any

import narwhals as nw
import pyarrow as pa

from fastew._base.errors import import_extra
from fastew._cells.cells import data_changed


class Engine:
    """Methods take and return the engine's own frames."""

    def renamed(self, frame: Any, names: Sequence[str]) -> Any:
        """Rename all columns by position, so that no name is ever parsed."""
        return frame.rename(dict(zip(nw.from_native(frame).columns, names, strict=True)))

    def small_table(self, table: pa.Table, beside: Any) -> Any:
        """A table from the driver, ready to join to `beside`."""
        raise NotImplementedError

    def failing_on_null(self, frame: Any, column: str) -> Any:
        """A frame that raises an error, when it is computed, if the column has a null."""
        raise NotImplementedError

    def numbered(self, frame: Any, column: str) -> Any | None:
        """The frame with row numbers, if the engine's join loses the order of rows."""
        return None


class DuckDB(Engine):
    """DuckDB relations."""

    def renamed(self, frame: Any, names: Sequence[str]) -> Any:
        from duckdb import SQLExpression

        return frame.select(*(SQLExpression(f"#{i + 1}").alias(n) for i, n in enumerate(names)))

    def small_table(self, table: pa.Table, beside: Any) -> Any:
        # DuckDB finds the local variable, and this is the only way to reach the user's connection.
        fastew_cells = table  # noqa: F841
        return beside.query("fastew_records", "select * from fastew_cells")

    def failing_on_null(self, frame: Any, column: str) -> Any:
        import duckdb

        failure = duckdb.FunctionExpression("error", duckdb.ConstantExpression(str(data_changed())))
        checked = duckdb.CoalesceOperator(duckdb.ColumnExpression(column), failure).alias(column)
        return frame.select(*(checked if name == column else name for name in frame.columns))

    def numbered(self, frame: Any, column: str) -> Any:
        from duckdb import SQLExpression, StarExpression

        return frame.select(StarExpression(), SQLExpression("row_number() over ()").alias(column))


class Polars(Engine):
    """Polars' lazy frames."""

    def small_table(self, table: pa.Table, beside: Any) -> Any:
        import polars

        return polars.DataFrame(table).lazy()

    def failing_on_null(self, frame: Any, column: str) -> Any:
        import polars

        check = polars.col(column).map_batches(_complete, polars.Float64, is_elementwise=True)
        return frame.with_columns(check)

    def numbered(self, frame: Any, column: str) -> Any:
        return frame.with_row_index(column)


class Dask(Engine):
    """Dask's data frames."""

    def renamed(self, frame: Any, names: Sequence[str]) -> Any:
        return frame.rename(columns=dict(zip(frame.columns, names, strict=True)))

    def small_table(self, table: pa.Table, beside: Any) -> Any:
        import dask.dataframe

        return dask.dataframe.from_pandas(table.to_pandas(), npartitions=1)

    def failing_on_null(self, frame: Any, column: str) -> Any:
        return frame.assign(
            **{column: frame[column].map_partitions(_complete, meta=(column, "f8"))}
        )


class Spark(Engine):
    """PySpark's data frames."""

    def renamed(self, frame: Any, names: Sequence[str]) -> Any:
        return frame.toDF(*names)

    def small_table(self, table: pa.Table, beside: Any) -> Any:
        return beside.sparkSession.createDataFrame(table).hint("broadcast")

    def failing_on_null(self, frame: Any, column: str) -> Any:
        from pyspark.sql import functions

        failure = functions.raise_error(str(data_changed()))
        return frame.withColumn(column, functions.coalesce(frame[column], failure))


def _complete(series: Any) -> Any:
    if nw.from_native(series, series_only=True).null_count():
        raise data_changed()
    return series


def engine_of(frame: Any) -> Engine | None:
    known = nw.dependencies
    if known.is_duckdb_relation(frame):
        return DuckDB()
    if known.is_polars_lazyframe(frame):
        return Polars()
    if known.is_dask_dataframe(frame):
        import_extra("narwhals_dask", "dask")
        return Dask()
    if known.is_pyspark_dataframe(frame) or known.is_pyspark_connect_dataframe(frame):
        return Spark()
    return None
