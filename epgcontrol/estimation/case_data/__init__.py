"""From reported cases, as people save them, to counts over known periods.

Start at `reading.py`, which calls the other modules in this order:

- `dates.py` reads the index, with `date_text.py`, `date_words.py`, `time_zones.py` and `weeks.py`.
  `date_advice.py` says what to do about an index that it cannot read.
- `numbers.py` reads the values.
- `periods.py` decides which days each count covers.
- `totals.py` recognises running totals, and takes their differences.
- `screening.py` leaves out the wrong entries, which `wrong_totals.py` and `outliers.py` find. The
  latter judges each count by `trend_model.py`.

Every choice is made for a whole column. One that the column does not settle gets a note or an
error. Code between backticks in a message is a line that the user can run.
"""
