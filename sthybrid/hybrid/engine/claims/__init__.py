"""Claims, as guards that must never fire. They read the rows that the loop writes, and never change a run."""
