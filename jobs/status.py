"""spark-submit jobs/status.py --status-file s3a://bucket/runs/17.json"""

import sys

from srcluster_spark.job.cli import main

if __name__ == "__main__":
    sys.exit(main(["status", *sys.argv[1:]]))
