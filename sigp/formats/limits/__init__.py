"""A table of limits that overrule the source's and the OPF's."""
