"""The batch job: command line, input files, output folder and report."""
