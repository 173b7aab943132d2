"""The usual spellings of a missing value."""

# Missing in any column. "None", "null" and "Na" are not here: they name treatments, alleles and sodium.
ANYWHERE = frozenset({"NA", "N/A", "n/a", ".", "#N/A", "#NV", "#NULL!", "NaN", "nan", "NULL", "<NA>", "\\N"})

# Missing among numbers or dates, where they cannot be a label.
AMONG_NUMBERS = ANYWHERE | {"na", "Na", "N/a", "n.a.", "N.A.", "NAN", "null", "Null", "None", "NaT", ""}

# Stands in for a spreadsheet formula whose result the file does not hold. It is not missing.
UNCALCULATED = "#UNCALCULATED"
