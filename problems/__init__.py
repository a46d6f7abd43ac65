"""Problems and plain loops that both the tests and the benchmarks import. They import neither."""
