"""How the passes on a lattice store a function of (row, cell).

Each row keeps only a *window* of consecutive cells. The windows lie in one flat array, `data`, and an integer table,
`rows`, says where. Inside its window, row r has at cell z the value

    data[rows[r, BEGIN] + z - rows[r, LOW]]
"""

BEGIN = 0  # the column of `rows` that says where the window begins in the data
LOW = 1  # its first cell
SIZE = 2  # its number of cells
