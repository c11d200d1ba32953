"""From any CSV file or workbook to columns of numbers. Start with `table`.

`source` opens the file, `layout` finds the table in it, and `rows` reads the chosen columns.
`clock` makes seconds of the time column, and `frames` puts the rows in order. The other files each
know one way in which people write tables.
"""
