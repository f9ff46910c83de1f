"""What all the package leans on: messages, progress, dtypes, extras, the stored format, and others' private names."""
