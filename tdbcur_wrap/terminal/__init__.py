"""The `tdbcur` command and the progress bar."""
