"""Tables, from delimited text or a sheet.

`text` splits lines into cells and `cells` says what each one is. `frame` finds the table among
titles and notes, `labels` tells a header and an index from data, `long` puts rows of coordinates
on a grid, `stated` heeds what the titles say, and `readings` joins these into one answer.
"""
