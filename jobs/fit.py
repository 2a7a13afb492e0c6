"""spark-submit jobs/fit.py --input trips.parquet -k 20 --output out/"""

import sys

from srcluster_spark.job.cli import main

if __name__ == "__main__":
    sys.exit(main(["fit", *sys.argv[1:]]))
