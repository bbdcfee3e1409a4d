"""Text with a row for each feature, written again with a row for each sample."""

import csv
import io
from itertools import dropwhile, islice

from knoop_torch.files.grid import turned
from knoop_torch.files.head import Head, usual_width
from knoop_torch.files.lines import records
from knoop_torch.files.text import Text, each_line
from knoop_torch.runtime.messages import counted


def transposed(data: Text, head: Head, delimiter: str, source: str) -> bytes:
    """Swap rows and columns, without comments and titles. The parser is fastest on text."""
    first = head.first + head.comments
    text = (line.decode() for line in islice(each_line(data), first - 1, None))
    rows = [(n, cells) for n, cells in records(text, delimiter, first) if any(cells)]
    width = usual_width(rows)
    table = [(n, cells) for n, cells in rows if len(cells) > 1 or width == 1]
    table = list(dropwhile(lambda row: 2 * len(row[1]) < width, table))
    if table and len(table[0][1]) == width - 1:
        table[0][1].insert(0, "")
    for line, cells in table:
        if (len(cells) < width and any(cells[1:])) or any(cells[width:]):
            raise ValueError(
                f"{source} has {counted(len(cells), 'cell')} on line {line} and {width:,} on most, "
                "so they cannot be matched to samples. Check the quotes there, or the --delimiter."
            )
    writer = csv.writer(result := io.StringIO(), delimiter=delimiter, quoting=csv.QUOTE_ALL)
    writer.writerows(turned([cells for _, cells in table]))
    return result.getvalue().encode()
