"""python -m srcluster_spark is srcluster."""

import sys

from srcluster_spark.job.cli import main

sys.exit(main())
