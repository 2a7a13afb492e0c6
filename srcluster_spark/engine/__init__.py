"""Who reads which rows, the race, and the recovery. Knows no algorithm and no Spark."""
