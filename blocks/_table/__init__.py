"""The `Table` source, and the readers of the data files that it plays."""
