"""Table files as people save them: reading CSV, TSV, Parquet, xlsx and npz, and writing tables."""
