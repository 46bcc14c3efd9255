"""A checkpoint's file: rows of named arrays in SQLite. See docs/record.md."""
