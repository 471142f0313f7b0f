"""The commands, by family. Each returns the response code of its OK, if it has one."""
