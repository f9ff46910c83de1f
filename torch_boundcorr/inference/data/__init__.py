"""Cases as people keep them: files, columns, controls, and the warnings about rows."""
