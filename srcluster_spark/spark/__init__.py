"""All that talks to Spark. The files here use its public API alone, and serve both kinds of session."""
