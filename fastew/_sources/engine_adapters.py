"""The few things that Narwhals does not do alike for every engine."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import narwhals as nw
import pandas as pd
import pyarrow as pa

from fastew._base.errors import InputError, data_changed, import_extra


class Engine:
    """Methods take and return the engine's own frames."""

    def renamed(self, frame: Any, names: Sequence[str]) -> Any:
        """Rename all columns by position, so that no name is ever parsed."""
        return frame.rename(dict(zip(nw.from_native(frame).columns, names, strict=True)))

    def small_table(self, table: pa.Table, beside: Any) -> Any:
        """A table from the driver, ready to join to `beside`."""
        raise NotImplementedError

    def left_join(self, frame: Any, table: pa.Table, on: list[str], beside: Any) -> Any:
        """The frame with the columns of a small table, whose keys are distinct."""
        small = nw.from_native(self.small_table(table, beside))
        return nw.from_native(frame).join(small, on=on, how="left").to_native()

    def numeric_levels(self, frame: Any, column: str) -> pd.Index | None:
        """The known levels of a categorical column of numbers, which only Dask has."""
        return None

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
        import duckdb

        # DuckDB finds the local variable, and this is the only way to reach the user's connection.
        fastew_cells = table  # noqa: F841
        try:
            return beside.query("fastew_records", "select * from fastew_cells")
        except duckdb.CatalogException as error:
            raise InputError(
                "This DuckDB connection cannot see tables of Python's, which fastew must join to "
                "the records. Open it with enable_external_access and python_enable_replacements."
            ) from error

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

    def left_join(self, frame: Any, table: pa.Table, on: list[str], beside: Any) -> Any:
        """Dask's own merge drops the index."""
        return frame.map_partitions(partial(_merged, table, on))

    def numeric_levels(self, frame: Any, column: str) -> pd.Index | None:
        levels = getattr(frame.dtypes[column], "categories", None)
        return levels if levels is not None and levels.dtype.kind in "iuf" else None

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


def _merged(table: pa.Table, on: list[str], part: pd.DataFrame) -> pd.DataFrame:
    return part.merge(table.to_pandas(), how="left", on=on).set_axis(part.index)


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
