"""Step 1: files, workbooks and DataFrames into rows of cells."""
