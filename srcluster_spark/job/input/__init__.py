"""Opens what users bring. The driver finds the files and their schema itself, so no executor is waited for."""
