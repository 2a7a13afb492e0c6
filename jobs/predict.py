"""spark-submit jobs/predict.py --model out/ --input new.csv --output labelled/"""

import sys

from srcluster_spark.job.cli import main

if __name__ == "__main__":
    sys.exit(main(["predict", *sys.argv[1:]]))
