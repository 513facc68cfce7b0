# An unclosed quote in a column of notes silently swallows all later rows.
# The file has four rows. pandas and csv.reader(strict=True) refuse it.
import sys
import tempfile
from pathlib import Path

import sthybrid


def is_right():
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "data.csv")).write_text(
            't,y,note\n0,1,"valve open\n1,2,ok\n2,3,ok\n3,4,ok\n', encoding="utf-8"
        )
        table = sthybrid.Table.from_csv(path, "t", "y")
    print(table.x, table.y)
    return table.y.tolist() == [1, 2, 3, 4]


try:
    sys.exit(0 if is_right() else 1)
except sthybrid.ModelError as error:
    print("refused:", error)
