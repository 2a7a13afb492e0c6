"""Charts as SVG, for the job's page and for notebooks."""
