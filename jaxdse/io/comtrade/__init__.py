"""COMTRADE records (IEEE C37.111). Start with `cfg`, the configuration, then `dat`, the samples."""
